//! `init`: checks the keys against a database, installs them, and keeps a lease.
//!
//! It promises that keys which fail a check are not installed, and that every write is covered by
//! a lease or checks its key itself.

pub mod checks;
mod column_rules;
mod enrollment;
pub mod erasure;
mod following;
mod heartbeat;
mod key_scope;
mod learning;
mod quiet;
pub mod reconcile;
pub mod scope;
mod tables;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use sea_orm::DatabaseConnection;

pub(crate) use enrollment::Enrollment;
pub use following::{KeyWatch, NOTICE};
pub use key_scope::KeyScope;
pub use quiet::quietly;
pub use tables::Tables;

use crate::boxed::boxed;
use crate::state::leases::Replaced;
use crate::{Error, Keyring, ReadObserver};
use enrollment::Inspection;
use scope::Scope;

const USUAL_LEASE: Duration = Duration::from_secs(12);

/// Where an enrollment's keys come from.
enum Keys {
    Fixed(Keyring),
    Managed(Arc<following::Follower>),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What `dbcrypt::Init` collects. Its methods document these.
#[derive(Clone, Debug)]
pub struct StartOptions {
    pub lease: Duration,
    pub name: Option<String>,
    pub program: Option<String>,
    pub allowed_undeclared: Vec<String>,
    pub allowed: Vec<String>,
    pub read_only: bool,
    pub quiet_when_idle: bool,
    pub erasure: Option<erasure::ErasureStore>,
    pub on_read: Option<ReadObserver>,
}

impl Default for StartOptions {
    fn default() -> Self {
        Self {
            lease: USUAL_LEASE,
            name: None,
            program: None,
            allowed_undeclared: Vec::new(),
            allowed: Vec::new(),
            read_only: false,
            quiet_when_idle: false,
            erasure: None,
            on_read: None,
        }
    }
}

impl StartOptions {
    fn program_name(&self) -> String {
        self.program.clone().unwrap_or_else(crate::state::this_program)
    }

    /// Refuses a start for `problem`, unless `name` is allowed.
    pub fn refuse_unless_allowed(&self, name: &str, problem: String) -> Result<(), Error> {
        match self.allowed.iter().any(|allowed| allowed == name) {
            true => Ok(()),
            false => {
                Err(Error::setup(format!("{problem}. Or accept that with `Init::allow({name:?})`")))
            }
        }
    }

    /// Checks the keys against the database, and installs them in the current scope.
    pub async fn start(self, db: &DatabaseConnection, keyring: Keyring) -> Result<(), Error> {
        let (options, scope) = (self.checked(db)?, Scope::current());
        let _gate = scope.gate.lock().await;
        following::check_neighbours(&scope, db.into(), &options, false).await?;
        options.enter(&scope, db, Keys::Fixed(keyring)).await.map(drop)
    }

    /// Makes the checks that need no statement, and adds what the environment allows.
    fn checked(mut self, db: &DatabaseConnection) -> Result<Self, Error> {
        if !(1..=3600).contains(&self.lease.as_secs()) {
            return Err(Error::setup("a lease must last between 1 second and 1 hour"));
        }
        if matches!(db.inner, sea_orm::DatabaseConnectionType::Disconnected) {
            return Err(Error::setup("the database is not connected"));
        }
        crate::seaorm::self_test(db)?;
        let variable = std::env::var("DBCRYPT_ALLOW").unwrap_or_default();
        self.allowed.extend(variable.split(',').map(|name| name.trim().to_owned()));
        Ok(self)
    }

    /// Call it while holding the scope's gate.
    async fn enter(
        self,
        scope: &Arc<Scope>,
        db: &DatabaseConnection,
        keys: Keys,
    ) -> Result<Arc<Enrollment>, Error> {
        let enrollment = Enrollment::new(scope, db.clone(), keys, self).await?;
        let (keyring, inspection) = (enrollment.keyring(), enrollment.inspect().await?);
        let mut others = Vec::new();
        for old in scope.enrollments() {
            if old.is_running()
                && old.follower().or(enrollment.follower()).is_none()
                && old.checksums() != keyring.checksums()
                && !enrollment.shares_database_with(&old).await
            {
                match inspected_successor(&old, scope, &keyring).await {
                    Ok(other) => others.push(other),
                    Err(error) if old.is_gone(&error) => {}
                    Err(cause) => {
                        let database = old.database().await;
                        return Err(Error::OtherDatabase { database, cause: cause.into() });
                    }
                }
            }
        }
        let secrets = boxed(enrollment.open_secrets(scope, &inspection.tables)).await?;
        enrollment.enroll(&inspection).await?;
        let mut enrolled = vec![enrollment.clone()];
        for (other, inspection) in others {
            if !other.shares_database_with(&enrolled[0]).await {
                match other.enroll(&inspection).await {
                    Ok(()) => enrolled.push(other),
                    Err(error) if other.is_gone(&error) => {}
                    Err(error) => return Err(error),
                }
            }
        }
        scope.sessions.set_secrets(secrets);
        switch(scope, enrollment.keyring(), enrolled, Replaced::ByStart).await;
        Ok(enrollment)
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

/// Replaces the keys of a running application, under the checks of `init` on each database it
/// was called for. If a check fails, the keys in force stay.
pub async fn reload(keyring: Keyring) -> Result<(), Error> {
    let scope = Scope::current();
    let _gate = scope.gate.lock().await;
    // Enrolling records the key as needed. So check every database before enrolling in any.
    let mut inspected = Vec::new();
    for old in scope.enrollments().into_iter().filter(|enrollment| enrollment.is_running()) {
        if old.follower().is_some() {
            return Err(Error::setup(
                "these keys are managed, and the process follows them with no reload",
            ));
        }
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
/// of the connections. Optional. Reads and writes still work afterwards, as with `init_read_only`.
pub async fn shutdown() {
    let scope = Scope::current();
    for enrollment in scope.enrollments() {
        enrollment.stop();
        enrollment.stopped().await;
    }
}

/// Installs the keys. The old leases go only afterwards, so that every write is covered by one.
async fn switch(scope: &Scope, keyring: Keyring, enrolled: Vec<Arc<Enrollment>>, how: Replaced) {
    let ended: Vec<Arc<Enrollment>> = scope.publish(Some(keyring), |enrollments| {
        let is_over = |old: &mut Arc<Enrollment>| {
            !old.is_running()
                || enrolled.iter().any(|new| !new.has_keys_of(old) || new.replaces(old))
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
