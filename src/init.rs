//! The ways to start.

use std::sync::Arc;
use std::time::Duration;

use dbcrypt_core::ReadObserver;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::startup::StartOptions;
use sea_orm::DatabaseConnection;

use crate::erasure::ErasureStore;
use crate::{Error, KeyScope, Keyring, RootKey, ValueRead};

/// Starts dbcrypt. Call it once, after connecting and before the first encrypted read or write.
///
/// It creates the state tables if they are absent, refuses keys that do not fit the database,
/// records every `#[encrypted]` field in the catalog, and installs the keys for the whole process.
/// A background task then keeps this instance's lease alive. A program with several databases
/// calls it for each, with keys that fit them all, or opens a [`KeyScope`] for each.
pub async fn init(db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
    Init::new().run(db, keyring).await
}

/// Calls [`init`] with the keys that the environment names.
///
/// Those are the keys of `DBCRYPT_KEYS`, if that or one of its forms is set. Otherwise they are the
/// database's managed keys, which the [`RootKey`] opens, and the process then follows each rotation by
/// itself. In a database with no keys and no ciphertext, it makes the first key.
pub async fn init_from_env(db: &DatabaseConnection) -> Result<(), Error> {
    Init::new().run_from_env(db).await
}

/// Like [`init`], and writes nothing: for replicas, and roles that cannot write the state tables.
///
/// The process has no lease, so a rotation does not wait for it to hold the new key. If it writes
/// encrypted values, each statement checks that the key is not being retired.
pub async fn init_read_only(db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
    Init::new().read_only().run(db, keyring).await
}

/// [`init`] with options.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Init {
    options: StartOptions,
    root_key: Option<RootKey>,
    rotate_every: Option<Duration>,
}

impl Init {
    /// The defaults of [`init`].
    pub fn new() -> Self {
        Self::default()
    }

    /// How long the lease outlives the process: 12 s by default, and between 1 s and an hour. It
    /// is renewed four times in that span.
    pub fn lease(mut self, duration: Duration) -> Self {
        self.options.lease = duration;
        self
    }

    /// What `dbcrypt status` calls this instance. The default has program, host and process ID.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.options.name = Some(name.into());
        self
    }

    /// The name under which the database remembers this program's encrypted fields. The default is
    /// the executable's. Set it if that changes with each release, or if two programs share it.
    pub fn program(mut self, name: impl Into<String>) -> Self {
        self.options.program = Some(name.into());
        self
    }

    /// Starts, without a warning, although the program does not mark this encrypted `TABLE.COLUMN`.
    /// `*` stands for all. `DBCRYPT_ALLOW_UNDECLARED` takes the same, with commas.
    pub fn allow_undeclared(mut self, column: impl Into<String>) -> Self {
        self.options.allowed_undeclared.push(column.into());
        self
    }

    /// Accepts one risk that a start or a statement would be refused for, by the name that the error or
    /// the upgrade notes give. `DBCRYPT_ALLOW` takes the same, with commas.
    pub fn allow(mut self, name: impl Into<String>) -> Self {
        self.options.allowed.push(name.into());
        self
    }

    /// Sends nothing while the process neither writes nor looks up an encrypted field, so that a
    /// serverless database can sleep.
    ///
    /// The lease runs out meanwhile. A rotation then does not wait for this process to hold the new
    /// key. A managed key is fetched when it is first needed. With other keys, reads, writes and
    /// lookups fail until the process has been given the new one.
    pub fn quiet_when_idle(mut self) -> Self {
        self.options.quiet_when_idle = true;
        self
    }

    /// Makes it do what [`init_read_only`] does.
    pub fn read_only(mut self) -> Self {
        self.options.read_only = true;
        self
    }

    /// Makes [`run_from_env`](Self::run_from_env) use the managed keys with this root key, whatever the
    /// environment says.
    pub fn root_key(mut self, root: impl Into<RootKey>) -> Self {
        self.root_key = Some(root.into());
        self
    }

    /// Rotates the managed keys in the background, whenever the write key is this old or has written too
    /// much. Set it on every instance: one does the work, and another takes over if that one dies.
    ///
    /// A rotation that fails is logged and tried again, and `dbcrypt status --check` shows it.
    pub fn rotate_every(mut self, period: Duration) -> Self {
        self.rotate_every = Some(period);
        self
    }

    /// Keeps the secrets of `erasable` fields in this store, whatever `DBCRYPT_ERASURE_URL` says.
    pub fn erasure_store(mut self, store: ErasureStore) -> Self {
        self.options.erasure = Some(store);
        self
    }

    /// Calls `observer` for each value of an encrypted field that a query decrypts. It runs in the task
    /// that reads the row, before the value is handed out, so it must not block.
    ///
    /// A process, or a [`KeyScope`], has one observer for all its databases: the latest.
    pub fn on_read(mut self, observer: impl Fn(&ValueRead<'_>) + Send + Sync + 'static) -> Self {
        self.options.on_read = Some(ReadObserver(Arc::new(observer)));
        self
    }

    /// Does what [`init`] does.
    pub async fn run(self, db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
        if self.root_key.is_some() || self.rotate_every.is_some() {
            return Err(Error::setup(
                "`root_key` and `rotate_every` are for managed keys; start with `run_from_env`",
            ));
        }
        self.options.start(db, keyring).await
    }

    /// Does what [`init_from_env`] does.
    pub async fn run_from_env(self, db: &DatabaseConnection) -> Result<(), Error> {
        if self.rotate_every.is_some_and(|period| period.is_zero() || self.options.read_only) {
            return Err(Error::setup(
                "`rotate_every` needs a period above zero, and an instance that is not read-only",
            ));
        }
        let root = match self.root_key {
            Some(root) => root,
            None if RootKey::is_overridden() => {
                if self.rotate_every.is_some() {
                    tracing::warn!(
                        "DBCRYPT_KEYS is set, so `rotate_every` does nothing; it needs managed keys"
                    );
                }
                return boxed(self.options.start(db, Keyring::load().await?)).await;
            }
            None => RootKey::load().await?,
        };
        let watch = boxed(self.options.start_managed(db, root)).await?;
        if let Some(period) = self.rotate_every {
            dbcrypt_migration::rotate_unattended(watch, period);
        }
        Ok(())
    }

    /// Does what [`run_from_env`](Self::run_from_env) does, for a new [`KeyScope`].
    pub async fn open_scope_from_env(self, db: &DatabaseConnection) -> Result<KeyScope, Error> {
        KeyScope::started_by(db, boxed(self.run_from_env(db))).await
    }

    /// Does what [`KeyScope::open`] does.
    pub async fn open_scope(
        self,
        db: &DatabaseConnection,
        keyring: Keyring,
    ) -> Result<KeyScope, Error> {
        KeyScope::started_by(db, boxed(self.run(db, keyring))).await
    }
}
