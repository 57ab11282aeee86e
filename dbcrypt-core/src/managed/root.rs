//! The root key, and what it wraps: a data key, its number, and the deployment's name.
//!
//! The number is inside the wrapping, since the holder of a leaked data key could sign that key's row.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

use super::{RootKeyStore, background};
use crate::state::stored_keys::{self, StoredKey};
use crate::{Checksum, Key, KeyError, escape};

/// The first byte of what is wrapped.
const FORMAT: u8 = 1;

/// The key that opens a database's managed keys.
///
/// It is a local [`Key`], which converts with `into`, or is in a [`RootKeyStore`].
#[derive(Clone)]
pub struct RootKey {
    first: Root,
    /// These only open.
    others: Vec<Root>,
}

#[derive(Clone)]
struct Root {
    store: Arc<dyn RootKeyStore>,
    deployment: String,
}

#[derive(Clone, Copy)]
enum Call {
    Wrap,
    Unwrap,
}

impl RootKey {
    /// A root key that stays in a store of your own.
    pub fn new(store: impl RootKeyStore + 'static) -> Self {
        let first = Root { store: Arc::new(store), deployment: String::new() };
        Self { first, others: Vec::new() }
    }

    /// Binds the data keys to a name, as `DBCRYPT_DEPLOYMENT` does. Keys that were wrapped for another
    /// name are refused, even if the root key is the same.
    #[must_use]
    pub fn deployment(mut self, name: impl Into<String>) -> Self {
        self.first.deployment = name.into();
        self.others.iter_mut().for_each(|root| root.deployment.clone_from(&self.first.deployment));
        self
    }

    /// Also accepts `other`, so that an instance works before and after a rewrap.
    #[must_use]
    pub fn or(mut self, other: Self) -> Self {
        self.others.extend([other.first].into_iter().chain(other.others));
        self
    }

    /// The name of the one that wraps.
    #[doc(hidden)]
    pub fn name(&self) -> String {
        self.first.name()
    }

    /// Returns what [`StoredKey::staged`] takes. The wrapping has been opened again.
    #[doc(hidden)]
    pub async fn wrap(&self, key: &Key, number: i64) -> Result<(String, String), KeyError> {
        let root = &self.first;
        // A rotation would retire it, and call it safe to delete.
        if root.name() == key.checksum().as_str() {
            return Err(root.failed("is also a data key; make another with `dbcrypt keygen`"));
        }
        let parts = [&[FORMAT][..], key.bytes(), &number.to_be_bytes(), root.deployment.as_bytes()];
        let secret = Zeroizing::new(parts.concat());
        let wrapped = root.call(Call::Wrap, secret.clone()).await?;
        if root.call(Call::Unwrap, wrapped.clone()).await? != secret {
            return Err(root.failed("does not give back what it has wrapped"));
        }
        Ok((root.name(), STANDARD.encode(&wrapped)))
    }

    /// Opens a row, and authenticates it. Also returns the one root key that opened it.
    #[doc(hidden)]
    pub async fn unwrap(&self, row: &StoredKey) -> Result<(Key, Self), KeyError> {
        let mut roots: Vec<_> = std::iter::once(&self.first).chain(&self.others).collect();
        // A store's key can have several names, so the others are tried too.
        roots.sort_by_key(|root| root.name() != row.root);
        let mut failures = Vec::new();
        for root in &roots {
            match root.open(row).await {
                Ok(key) => return Ok((key, Self { first: (*root).clone(), others: Vec::new() })),
                Err(error) if root.name() == row.root => failures.push(error.to_string()),
                Err(error) => failures
                    .push(format!("{error}. Its row names root key {}", escape::line(&row.root))),
            }
        }
        Err(KeyError::failed(&format!("cannot open managed key {}", row.checksum), &failures[0]))
    }
}

impl Root {
    fn name(&self) -> String {
        self.store.name()
    }

    fn origin(&self) -> String {
        format!("root key {}", escape::line(&self.name()))
    }

    fn failed(&self, reason: impl ToString) -> KeyError {
        KeyError::failed(&self.origin(), escape::line(&reason.to_string()))
    }

    async fn call(
        &self,
        call: Call,
        input: Zeroizing<Vec<u8>>,
    ) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        let (root, after) = (self.clone(), crate::keys::command::timeout()?);
        let mut task = background::spawn(async move {
            let answer = match call {
                Call::Wrap => root.store.wrap(&input),
                Call::Unwrap => root.store.unwrap(&input),
            };
            match tokio::time::timeout(after, answer).await {
                Ok(answer) => answer.map(Zeroizing::new).map_err(|error| root.failed(error)),
                Err(_) => Err(KeyError::TimedOut { origin: root.origin(), after }),
            }
        })?;
        background::outcome(&mut task).await
    }

    async fn open(&self, row: &StoredKey) -> Result<Key, KeyError> {
        let wrapped = STANDARD.decode(&row.wrapped).map_err(|_| altered(row.checksum))?;
        let secret = self.call(Call::Unwrap, wrapped.into()).await?;
        let parts = || {
            let (key, rest) = secret.strip_prefix(&[FORMAT])?.split_first_chunk()?;
            let (number, deployment) = rest.split_first_chunk()?;
            Some((Key::from_bytes(key), i64::from_be_bytes(*number), deployment))
        };
        let (key, _, deployment) = parts()
            .filter(|(key, number, _)| *number == row.number && row.is_authentic(key))
            .ok_or_else(|| altered(row.checksum))?;
        if deployment != self.deployment.as_bytes() {
            return Err(self.failed(format!(
                "the key belongs to the deployment {:?}, and DBCRYPT_DEPLOYMENT is {:?}",
                String::from_utf8_lossy(deployment),
                self.deployment
            )));
        }
        Ok(key)
    }
}

pub(super) fn altered(key: Checksum) -> KeyError {
    stored_keys::damaged(format!("the row of key {key} was altered"))
}

impl From<Key> for RootKey {
    fn from(key: Key) -> Self {
        Self::new(key)
    }
}

impl fmt::Debug for RootKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RootKey").field(&self.name()).finish()
    }
}
