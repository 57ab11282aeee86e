//! Where a start hands over to `dbcrypt-erasure`, which registers itself at link time.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use sea_orm::DatabaseConnection;

use super::scope::Scope;
use super::{Enrollment, StartOptions, Tables};
pub use crate::field::erasable::OwnerSecrets;
use crate::{Checksum, Error, KeyError, managed, registry, sealed};

/// The second database, which holds each owner's secret. `Debug` does not show its URL.
#[derive(Clone)]
#[must_use]
pub struct ErasureStore {
    #[doc(hidden)]
    pub url: String,
    #[doc(hidden)]
    pub deployment: Option<String>,
    #[doc(hidden)]
    pub cache_bytes: usize,
}

impl ErasureStore {
    /// A store at this `postgres://`, `mysql://` or `sqlite:` URL. The program needs SeaORM's driver for it.
    pub fn new(url: impl Into<String>) -> Self {
        Self { url: url.into(), deployment: None, cache_bytes: 100 << 20 }
    }

    /// The store that `DBCRYPT_ERASURE_URL` names, if that is set. It, or its password, may be `ENC(...)`.
    pub fn from_env() -> Result<Option<Self>, KeyError> {
        let url = managed::text_of("DBCRYPT_ERASURE_URL")?;
        url.map(|url| sealed::unseal_url(&url).map(Self::new)).transpose()
    }

    /// The deployment that the secrets belong to. The default is `DBCRYPT_DEPLOYMENT`.
    pub fn deployment(mut self, name: impl Into<String>) -> Self {
        self.deployment = Some(name.into());
        self
    }

    /// The most memory for cached secrets; 100 MiB by default, which holds over a million.
    pub fn cache_bytes(mut self, bytes: usize) -> Self {
        self.cache_bytes = bytes;
        self
    }
}

impl fmt::Debug for ErasureStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ErasureStore").field("deployment", &self.deployment).finish_non_exhaustive()
    }
}

/// What a start knows.
pub struct Start<'a> {
    pub db: &'a DatabaseConnection,
    pub options: &'a StartOptions,
    pub keys: Vec<Checksum>,
    /// Whether the database has the column of an erasable field.
    pub has_erasable_column: bool,
    /// The scope's secrets so far.
    pub current: Option<Arc<dyn OwnerSecrets>>,
    /// Whether the scope is also using another database, or a replica.
    pub is_beside_another: bool,
}

/// The scope's secrets after a start.
pub type Started = Result<Option<Arc<dyn OwnerSecrets>>, Error>;

pub struct Provider {
    pub in_memory: fn() -> Arc<dyn OwnerSecrets>,
    pub start: for<'a> fn(Start<'a>) -> BoxFuture<'a, Started>,
}

inventory::collect!(Provider);

pub(super) fn provider() -> Option<&'static Provider> {
    inventory::iter::<Provider>().next()
}

/// The secrets of the current scope.
pub fn secrets() -> Option<Arc<dyn OwnerSecrets>> {
    Scope::current().sessions.secrets()
}

impl Enrollment {
    /// Whether the scope will have secrets once this start has passed.
    pub(super) fn expects_secrets(&self) -> bool {
        self.options.erasure.is_some()
            || self.scope.upgrade().is_some_and(|scope| scope.sessions.secrets().is_some())
            || !matches!(ErasureStore::from_env(), Ok(None))
    }

    pub(super) async fn open_secrets(&self, scope: &Scope, tables: &Tables) -> Started {
        let Some(provider) = provider() else { return Ok(None) };
        let mut erasable = registry::fields().iter().filter(|field| field.erasable().is_some());
        let mut start = Start {
            db: &self.connection()?,
            options: &self.options,
            keys: self.checksums(),
            has_erasable_column: erasable.any(|field| tables.find(field.name()).is_some()),
            current: scope.sessions.secrets(),
            is_beside_another: false,
        };
        for old in scope.enrollments().into_iter().filter(|old| old.is_running()) {
            start.is_beside_another |= start.current.is_some()
                && (old.options.read_only || old.shares_database_with(&old).await)
                && !self.shares_database_with(&old).await;
        }
        (provider.start)(start).await
    }
}
