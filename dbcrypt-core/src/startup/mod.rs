//! `init`: checks the keys against a database, installs them, and keeps a lease.
//!
//! It promises that keys which fail a check are not installed, and that every write is covered by
//! a lease or checks its key itself.

mod column_rules;
mod enrollment;
pub mod reconcile;
pub mod scope;
mod tables;

use std::sync::Arc;
use std::time::Duration;

use sea_orm::DatabaseConnection;

pub(crate) use enrollment::Enrollment;
pub use tables::Tables;

use crate::state::leases::Replaced;
use crate::{Error, Keyring};
use scope::Scope;

/// Starts dbcrypt. Call it once, after connecting and before the first encrypted read or write.
///
/// It creates the state tables if they are absent, refuses keys that do not fit the database,
/// records every `#[encrypted]` field in the catalog, and installs the keys for the whole process.
/// A background task then keeps this instance's lease alive. A program with several databases
/// calls it for each, with the same keys.
pub async fn init(db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
    Init::new().run(db, keyring).await
}

/// Like [`init`], and writes nothing: for replicas, and roles that cannot write the state tables.
///
/// The process has no lease, so a rotation does not wait for it to hold the new key. If it writes
/// encrypted values, each statement checks that the key is not being retired.
pub async fn init_read_only(db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
    Init { read_only: true, ..Init::new() }.run(db, keyring).await
}

/// [`init`] with options.
#[derive(Clone, Debug)]
#[must_use]
pub struct Init {
    lease: Duration,
    name: Option<String>,
    read_only: bool,
}

impl Default for Init {
    fn default() -> Self {
        Self::new()
    }
}

impl Init {
    /// The defaults of [`init`].
    pub fn new() -> Self {
        Self { lease: Duration::from_secs(12), name: None, read_only: false }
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

    /// Does what [`init`] does.
    pub async fn run(self, db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
        if !(1..=3600).contains(&self.lease.as_secs()) {
            return Err(Error::setup("a lease must last between 1 second and 1 hour"));
        }
        if matches!(db.inner, sea_orm::DatabaseConnectionType::Disconnected) {
            return Err(Error::setup("the database is not connected"));
        }
        let scope = Scope::current();
        let _gate = scope.gate.lock().await;
        let enrollment = Enrollment::new(&scope, db.clone(), keyring.clone(), self)?;
        Box::pin(enrollment.enroll()).await?;
        switch(&scope, keyring, vec![enrollment], Replaced::ByStart).await;
        Ok(())
    }
}

/// Replaces the keys of a running application, under the checks of [`init`] on each database it
/// was called for. If a check fails, the keys in force stay.
pub async fn reload(keyring: Keyring) -> Result<(), Error> {
    let scope = Scope::current();
    let _gate = scope.gate.lock().await;
    let successors = scope.enrollments().into_iter().filter(|enrollment| enrollment.is_running());
    let successors: Vec<_> =
        successors.map(|old| old.successor(&scope, keyring.clone())).collect::<Result<_, _>>()?;
    if successors.is_empty() {
        return Err(Error::setup("nothing to reload: call `dbcrypt::init` first"));
    }
    // Enrolling records the key as needed, so every database gets its say before any does.
    for successor in &successors {
        Box::pin(successor.check()).await?;
    }
    for successor in &successors {
        Box::pin(successor.enroll()).await?;
    }
    switch(&scope, keyring, successors, Replaced::ByReload).await;
    Ok(())
}

/// Gives up this process's leases, so that a rotation need not wait for them to expire. Optional.
/// Reads and writes still work afterwards, as with [`init_read_only`].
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
        // A database that has not checked these keys is no longer this process's.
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
