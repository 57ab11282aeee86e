//! Keys that belong to one database, in a process that serves several.

use std::fmt;
use std::sync::Arc;

use sea_orm::DatabaseConnection;

use super::scope::Scope;
use super::{StartOptions, erasure};
use crate::{Error, Keyring};

/// One database with a keyring of its own, such as a tenant's.
///
/// Whatever [`run`](Self::run) is given uses these keys and no others, and so do
/// `init`, [`reload`](crate::reload) and the migrations inside it. A task that it
/// spawns is outside the scope. Clones share the scope, and its lease ends soon after the last one
/// is dropped.
#[derive(Clone)]
pub struct KeyScope {
    scope: Arc<Scope>,
    db: DatabaseConnection,
}

impl KeyScope {
    /// Does what `init` does, and installs the keys for this scope alone.
    pub async fn open(db: &DatabaseConnection, keyring: Keyring) -> Result<Self, Error> {
        Self::started_by(db, Box::pin(StartOptions::default().start(db, keyring))).await
    }

    /// A new scope, in which `start` has run.
    #[doc(hidden)]
    pub async fn started_by(
        db: &DatabaseConnection,
        start: impl Future<Output = Result<(), Error>>,
    ) -> Result<Self, Error> {
        let scope = Self { scope: Arc::default(), db: db.clone() };
        Scope::make_room_for(&scope.scope);
        scope.scope.sessions.set_secrets(erasure::secrets().and_then(|own| own.for_new_scope()));
        scope.run(start).await?;
        Ok(scope)
    }

    /// The database that the keys are for.
    pub fn db(&self) -> &DatabaseConnection {
        &self.db
    }

    /// Runs a future in the scope. The result borrows nothing, so it can be spawned.
    ///
    /// Build statements inside the future, as in `run(async { ... })`. One that is built before has
    /// the caller's keys, and fails in this database.
    pub fn run<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        self.scope.clone().enter(future)
    }

    /// Does what [`reload`](crate::reload) does, for this scope alone.
    pub async fn reload(&self, keyring: Keyring) -> Result<(), Error> {
        self.run(Box::pin(crate::reload(keyring))).await
    }

    /// Gives up the lease and the keys. From then on, every encrypted read and write in the scope
    /// fails, for its clones too. The connection stays open.
    pub async fn close(&self) {
        let gate = self.scope.gate.lock().await;
        let ended = self.scope.clear();
        for enrollment in &ended {
            enrollment.stop();
        }
        drop(gate);
        for enrollment in ended {
            enrollment.stopped().await;
        }
    }
}

impl fmt::Debug for KeyScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyScope").field("keys", &self.scope.keyring()).finish_non_exhaustive()
    }
}
