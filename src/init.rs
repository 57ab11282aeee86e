//! The ways to start.

use std::time::Duration;

use dbcrypt_core::startup::StartOptions;
use sea_orm::DatabaseConnection;

use crate::{Error, KeyScope, Keyring};

/// Starts dbcrypt. Call it once, after connecting and before the first encrypted read or write.
///
/// It creates the state tables if they are absent, refuses keys that do not fit the database,
/// records every `#[encrypted]` field in the catalog, and installs the keys for the whole process.
/// A background task then keeps this instance's lease alive. A program with several databases
/// calls it for each, with keys that fit them all, or opens a [`KeyScope`] for each.
pub async fn init(db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
    Init::new().run(db, keyring).await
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
    /// key, and its reads, writes and lookups fail until it has been given that key.
    pub fn quiet_when_idle(mut self) -> Self {
        self.options.quiet_when_idle = true;
        self
    }

    /// Makes it do what [`init_read_only`] does.
    pub fn read_only(mut self) -> Self {
        self.options.read_only = true;
        self
    }

    /// Does what [`init`] does.
    pub async fn run(self, db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
        self.options.start(db, keyring).await
    }

    /// Does what [`KeyScope::open`] does.
    pub async fn open_scope(
        self,
        db: &DatabaseConnection,
        keyring: Keyring,
    ) -> Result<KeyScope, Error> {
        KeyScope::started_by(db, Box::pin(self.run(db, keyring))).await
    }
}
