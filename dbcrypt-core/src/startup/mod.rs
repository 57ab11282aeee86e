//! `init`: checks the keys against a database, installs them, and keeps a lease.
//!
//! It promises that keys which fail a check are not installed, and that every write is covered by
//! a lease or checks its key itself.

pub mod checks;
mod column_rules;
mod enrollment;
mod heartbeat;
mod key_scope;
mod learning;
mod quiet;
pub mod reconcile;
pub mod scope;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use sea_orm::DatabaseConnection;

pub(crate) use enrollment::Enrollment;
pub use key_scope::KeyScope;
pub use tables::Tables;

use crate::state::leases::Replaced;
use crate::{Error, Keyring};
use enrollment::Inspection;
use scope::Scope;

const USUAL_LEASE: Duration = Duration::from_secs(12);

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
#[derive(Clone, Debug)]
#[must_use]
pub struct Init {
    lease: Duration,
    name: Option<String>,
    program: Option<String>,
    allowed_undeclared: Vec<String>,
    allowed: Vec<String>,
    read_only: bool,
    quiet_when_idle: bool,
}

impl Default for Init {
    fn default() -> Self {
        Self::new()
    }
}

impl Init {
    /// The defaults of [`init`].
    pub fn new() -> Self {
        Self {
            lease: USUAL_LEASE,
            name: None,
            program: None,
            allowed_undeclared: Vec::new(),
            allowed: Vec::new(),
            read_only: false,
            quiet_when_idle: false,
        }
    }

    /// How long the lease outlives the process: 12 s by default, and between 1 s and an hour. It
    /// is renewed four times in that span.
    pub fn lease(mut self, duration: Duration) -> Self {
        self.lease = duration;
        self
    }

    /// What `dbcrypt status` calls this instance. The default has program, host and process ID.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// The name under which the database remembers this program's encrypted fields. The default is
    /// the executable's. Set it if that changes with each release, or if two programs share it.
    pub fn program(mut self, name: impl Into<String>) -> Self {
        self.program = Some(name.into());
        self
    }

    /// Starts, without a warning, although the program does not mark this encrypted `TABLE.COLUMN`.
    /// `*` stands for all. `DBCRYPT_ALLOW_UNDECLARED` takes the same, with commas.
    pub fn allow_undeclared(mut self, column: impl Into<String>) -> Self {
        self.allowed_undeclared.push(column.into());
        self
    }

    /// Accepts one risk that a start or a statement would be refused for, by the name that the error or
    /// the upgrade notes give. `DBCRYPT_ALLOW` takes the same, with commas.
    pub fn allow(mut self, name: impl Into<String>) -> Self {
        self.allowed.push(name.into());
        self
    }

    /// Sends nothing while the process neither writes nor looks up an encrypted field, so that a
    /// serverless database can sleep.
    ///
    /// The lease runs out meanwhile. A rotation then does not wait for this process to hold the new
    /// key, and its reads, writes and lookups fail until it has been given that key.
    pub fn quiet_when_idle(mut self) -> Self {
        self.quiet_when_idle = true;
        self
    }

    /// Makes it do what [`init_read_only`] does.
    pub fn read_only(mut self) -> Self {
        self.read_only = true;
        self
    }

    fn program_name(&self) -> String {
        self.program.clone().unwrap_or_else(crate::state::this_program)
    }

    /// Refuses a start for `problem`, unless `name` is allowed.
    fn refuse_unless_allowed(&self, name: &str, problem: String) -> Result<(), Error> {
        match self.allowed.iter().any(|allowed| allowed == name) {
            true => Ok(()),
            false => {
                Err(Error::setup(format!("{problem}. Or accept that with `Init::allow({name:?})`")))
            }
        }
    }

    /// Does what [`init`] does.
    pub async fn run(mut self, db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
        if !(1..=3600).contains(&self.lease.as_secs()) {
            return Err(Error::setup("a lease must last between 1 second and 1 hour"));
        }
        if matches!(db.inner, sea_orm::DatabaseConnectionType::Disconnected) {
            return Err(Error::setup("the database is not connected"));
        }
        crate::seaorm::self_test(db)?;
        let variable = std::env::var("DBCRYPT_ALLOW").unwrap_or_default();
        self.allowed.extend(variable.split(',').map(|name| name.trim().to_owned()));
        let scope = Scope::current();
        let _gate = scope.gate.lock().await;
        let enrollment = Enrollment::new(&scope, db.clone(), keyring.clone(), self).await?;
        let inspection = enrollment.inspect().await?;
        let mut others = Vec::new();
        for old in scope.enrollments() {
            if old.is_running()
                && old.checksums() != keyring.checksums()
                && !enrollment.shares_database_with(&old).await
            {
                match inspected_successor(&old, &scope, &keyring).await {
                    Ok(other) => others.push(other),
                    Err(error) if old.is_gone(&error) => {}
                    Err(cause) => {
                        let database = old.database().await;
                        return Err(Error::OtherDatabase { database, cause: cause.into() });
                    }
                }
            }
        }
        enrollment.enroll(&inspection).await?;
        let mut enrolled = vec![enrollment];
        for (other, inspection) in others {
            if !other.shares_database_with(&enrolled[0]).await {
                match other.enroll(&inspection).await {
                    Ok(()) => enrolled.push(other),
                    Err(error) if other.is_gone(&error) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        switch(&scope, keyring, enrolled, Replaced::ByStart).await;
        Ok(())
    }
}

/// The same database with other keys, which have passed its checks.
async fn inspected_successor(
    old: &Enrollment,
    scope: &Arc<Scope>,
    keyring: &Keyring,
) -> Result<(Arc<Enrollment>, Inspection), Error> {
    let successor = old.successor(scope, keyring.clone()).await?;
    let inspection = successor.inspect().await?;
    Ok((successor, inspection))
}

/// Replaces the keys of a running application, under the checks of [`init`] on each database it
/// was called for. If a check fails, the keys in force stay.
pub async fn reload(keyring: Keyring) -> Result<(), Error> {
    let scope = Scope::current();
    let _gate = scope.gate.lock().await;
    // Enrolling records the key as needed. So check every database before enrolling in any.
    let mut inspected = Vec::new();
    for old in scope.enrollments().into_iter().filter(|enrollment| enrollment.is_running()) {
        inspected.push(inspected_successor(&old, &scope, &keyring).await?);
    }
    if inspected.is_empty() {
        return Err(Error::setup("nothing to reload: call `dbcrypt::init` first"));
    }
    for (successor, inspection) in &inspected {
        successor.enroll(inspection).await?;
    }
    let successors = inspected.into_iter().map(|(successor, _)| successor).collect();
    switch(&scope, keyring, successors, Replaced::ByReload).await;
    Ok(())
}

/// Gives up this process's leases, so that a rotation need not wait for them to expire, and lets go
/// of the connections. Optional. Reads and writes still work afterwards, as with [`init_read_only`].
pub async fn shutdown() {
    let scope = Scope::current();
    for enrollment in scope.enrollments() {
        enrollment.stop();
        enrollment.stopped().await;
    }
}

/// Installs the keys. The old leases go only afterwards, so that every write is covered by one.
async fn switch(scope: &Scope, keyring: Keyring, enrolled: Vec<Arc<Enrollment>>, how: Replaced) {
    let checksums = keyring.checksums();
    let ended: Vec<Arc<Enrollment>> = scope.publish(Some(keyring), |enrollments| {
        let is_over = |old: &mut Arc<Enrollment>| {
            !old.is_running()
                || old.checksums() != checksums
                || enrolled.iter().any(|new| new.replaces(old))
        };
        let ended = enrollments.extract_if(.., is_over).collect();
        enrollments.extend(enrolled.iter().cloned());
        ended
    });
    for old in ended {
        if enrolled.iter().any(|new| new.replaces(&old)) {
            old.hand_over();
        }
        old.stop();
    }
    for enrollment in enrolled {
        enrollment.start(how).await;
    }
}
