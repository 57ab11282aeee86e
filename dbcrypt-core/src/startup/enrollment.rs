//! One database that a process uses with one keyring: joining it, and leaving it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use sea_orm::{ConnAcquireErr, DatabaseConnection, DbErr};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::checks::{self, Findings};
use super::following::Follower;
use super::heartbeat::Heartbeat;
use super::learning::Survey;
use super::scope::Scope;
use super::{Keys, StartOptions, Tables, column_rules, lock, reconcile};
use crate::boxed::boxed;
use crate::database::{Db, Failure, TableName};
use crate::field::session::{Databases, KeyPermit, LabelCheck};
use crate::state::lease_files::{self, DatabaseFile};
use crate::state::leases::Replaced;
use crate::state::{self, declarations, elsewhere, keys, leases};
use crate::{Checksum, Error, Keyring, escape, registry, retrying};

pub(crate) struct Enrollment {
    pub(super) this: Weak<Self>,
    pub(super) scope: Weak<Scope>,
    /// Given up when the enrollment ends, so that it keeps no pool alive.
    connection: Mutex<Option<DatabaseConnection>>,
    pub(super) file: Option<DatabaseFile>,
    keys: Keys,
    /// The keys that the lease's row lists.
    pub(super) listed_keys: Mutex<Vec<Checksum>>,
    pub(super) options: StartOptions,
    /// When the write key was first used, in milliseconds since 1970.
    pub(super) key_since: Mutex<Option<i64>>,
    runtime: Handle,
    pub(super) id: String,
    pub(super) process: String,
    /// The ID and the keys of this process's earlier leases in the same database.
    replaced: OnceLock<Vec<(String, String)>>,
    /// Whether a later enrollment sees to its lease.
    has_successor: AtomicBool,
    knowledge: Mutex<Databases>,
    /// The heartbeat holds the only receiver, so the channel is closed once it has ended.
    stop: watch::Sender<bool>,
}

/// A database that has passed the checks.
pub(super) struct Inspection {
    pub tables: Tables,
    findings: Findings,
}

const CLOSED: DbErr = DbErr::ConnectionAcquire(ConnAcquireErr::ConnectionClosed);

pub(super) fn is_closed(error: &Error) -> bool {
    matches!(error, Error::Database(DbErr::ConnectionAcquire(ConnAcquireErr::ConnectionClosed)))
}

impl Enrollment {
    pub(super) async fn new(
        scope: &Arc<Scope>,
        connection: DatabaseConnection,
        keys: Keys,
        options: StartOptions,
    ) -> Result<Arc<Self>, Error> {
        let runtime =
            Handle::try_current().map_err(|_| Error::setup("dbcrypt needs a Tokio runtime"))?;
        let (db, is_managed) = (Db::from(&connection), matches!(keys, Keys::Managed(_)));
        let unique = crate::keys::unique_id()? + if is_managed { leases::FOLLOWER } else { "" };
        let file = retrying!(db, DatabaseFile::of(db))?;
        let knowledge = Databases {
            fetcher: None,
            has_lost_write_key: false,
            on_read: options.on_read.clone(),
            permit: KeyPermit::Unleased { may_lock: !options.read_only },
            rules: column_rules::none(),
            backend: Some(db.backend()),
            needs_other_key: false,
            recorded_keys: Vec::new(),
            undeclared: Vec::new(),
            layouts: Arc::default(),
            allowed: options.allowed.clone(),
            learns_slowly: options.lease > super::USUAL_LEASE,
            in_use: options.quiet_when_idle.then(Arc::default).into_iter().collect(),
        };
        let process = scope.process()?.into();
        Ok(Arc::new_cyclic(|this: &Weak<Self>| Self {
            this: this.clone(),
            scope: Arc::downgrade(scope),
            connection: Mutex::new(Some(connection)),
            keys,
            listed_keys: Mutex::default(),
            key_since: Mutex::default(),
            runtime,
            id: if file.is_some() { lease_files::id(&unique, options.lease) } else { unique },
            file,
            process,
            replaced: OnceLock::new(),
            has_successor: AtomicBool::new(false),
            knowledge: Mutex::new(Databases {
                fetcher: is_managed.then(|| this.clone() as _),
                ..knowledge
            }),
            options,
            stop: watch::Sender::new(false),
        }))
    }

    pub(super) async fn successor(
        &self,
        scope: &Arc<Scope>,
        keyring: Keyring,
    ) -> Result<Arc<Self>, Error> {
        Self::new(scope, self.connection()?, Keys::Fixed(keyring), self.options.clone()).await
    }

    pub(super) fn connection(&self) -> Result<DatabaseConnection, DbErr> {
        lock(&self.connection).clone().ok_or(CLOSED)
    }

    pub(super) fn disconnect(&self) {
        lock(&self.connection).take();
    }

    pub fn keyring(&self) -> Keyring {
        match &self.keys {
            Keys::Fixed(keyring) => keyring.clone(),
            Keys::Managed(follower) => follower.keyring(),
        }
    }

    pub fn checksums(&self) -> Vec<Checksum> {
        self.keyring().checksums()
    }

    pub(super) fn follower(&self) -> Option<&Arc<Follower>> {
        if let Keys::Managed(follower) = &self.keys { Some(follower) } else { None }
    }

    /// Whether the two can be enrollments of one scope.
    pub(super) fn has_keys_of(&self, other: &Self) -> bool {
        match (self.follower(), other.follower()) {
            (None, None) => self.checksums() == other.checksums(),
            (own, other) => own.map(Arc::as_ptr) == other.map(Arc::as_ptr),
        }
    }

    /// Drops what it has learned under the earlier managed keys. The next beat learns it anew.
    pub(super) fn forget_earlier_keys(&self) {
        let mut known = lock(&self.knowledge);
        known.needs_other_key = false;
        known.rules.iter_mut().for_each(|rules| rules.pin_is_fixed = false);
        if known.permit == KeyPermit::Retired {
            known.permit = KeyPermit::Unleased { may_lock: !self.options.read_only };
        }
    }

    pub fn is_running(&self) -> bool {
        !self.stop.is_closed() && !self.is_stopping()
    }

    pub(super) fn is_stopping(&self) -> bool {
        *self.stop.borrow()
    }

    pub fn replaces(&self, other: &Self) -> bool {
        self.replaced.get().is_some_and(|ids| ids.iter().any(|(id, _)| *id == other.id))
    }

    pub fn hand_over(&self) {
        self.has_successor.store(true, Ordering::Relaxed);
    }

    pub fn knowledge(&self) -> Databases {
        lock(&self.knowledge).clone()
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut Databases)) {
        change(&mut lock(&self.knowledge));
        if let Some(scope) = self.scope.upgrade() {
            scope.publish(None, |_| ());
        }
    }

    /// Whether `other` has its lease in this enrollment's database.
    pub(super) async fn shares_database_with(&self, other: &Self) -> bool {
        let Ok(connection) = self.connection() else { return false };
        other.has_lease_in((&connection).into()).await
    }

    pub(super) async fn has_lease_in(&self, db: Db<'_>) -> bool {
        matches!(leases::recorded_end(db, &self.id).await, Ok(Some(_)))
    }

    /// Whether `error` came of the pool having been closed, or the database dropped.
    pub(super) fn is_gone(&self, error: &Error) -> bool {
        let Ok(connection) = self.connection() else { return true };
        let is_missing = |error| Failure::of((&connection).into(), error) == Failure::Missing;
        is_closed(error)
            || error.as_database().is_some_and(is_missing)
            || self.file.as_ref().is_some_and(|file| !file.exists())
    }

    /// The database, for a message.
    pub(super) async fn database(&self) -> String {
        let name = async {
            let connection = self.connection()?;
            let db = Db::from(&connection);
            db.server().name(db).await
        };
        name.await.map_or("another database".into(), |name| escape::line(&name))
    }

    /// The checks of `init`, writing nothing.
    pub(super) async fn inspect(&self) -> Result<Inspection, Error> {
        let connection = self.connection()?;
        let db = Db::from(&connection);
        retrying!(db, boxed(self.inspect_once(db)))
    }

    async fn inspect_once(&self, db: Db<'_>) -> Result<Inspection, Error> {
        if !self.options.read_only && db.replication().is_standby(db).await? {
            return Err(Error::setup(
                "this server is a standby, which takes no writes; call `dbcrypt::init_read_only` on it",
            ));
        }
        let is_installed = state::is_installed(db).await?;
        if !is_installed && self.options.read_only {
            return Err(Error::setup(
                "the state tables do not exist; run `dbcrypt::init` or the CreateStateTables migration on the primary first",
            ));
        }
        if !is_installed {
            let names = registry::fields().iter().map(|field| TableName::of(field.name()));
            elsewhere::refuse_second_set(db, names.collect()).await?;
        }
        let tables = Tables::of_registry(db).await?;
        let findings =
            checks::of_start(db, is_installed, &tables, &self.keyring(), &self.options).await?;
        if is_installed && !self.options.read_only {
            checks::neighbours::can_follow(db, &tables, &self.process, self.expects_secrets())
                .await?;
        }
        Ok(Inspection { tables, findings })
    }

    /// Records the keys, the fields and the lease, and learns the rules for writing.
    pub(super) async fn enroll(&self, inspection: &Inspection) -> Result<(), Error> {
        let connection = self.connection()?;
        let db = Db::from(&connection);
        let renewed = match self.options.read_only {
            true => None,
            false => Some(retrying!(db, boxed(self.register(db, inspection)))?),
        };
        if renewed.is_some() && inspection.findings.brings_new_key {
            let first = self.keyring().first().checksum();
            retrying!(db, checks::neighbours::learn_of(db, first, &self.process))?;
        }
        // `learn` publishes it.
        lock(&self.knowledge).rules.iter_mut().for_each(|rules| rules.label = LabelCheck::Passed);
        retrying!(db, boxed(self.learn(db, renewed, Survey::Of(&inspection.tables)))).map(drop)
    }

    /// Returns a time no later than the start of the lease.
    async fn register(&self, db: Db<'_>, inspection: &Inspection) -> Result<SystemTime, Error> {
        let (Inspection { tables, findings }, has_fields) =
            (inspection, !registry::fields().is_empty());
        let keyring = self.keyring();
        state::install(db).await?;
        if has_fields {
            declarations::install(db).await?;
        }
        let state_lock = state::lock(db).await?;
        let db = state_lock.db();
        for key in &findings.unrecorded_keys {
            keys::record(&state_lock, &keyring, *key).await?;
        }
        keys::admit(&state_lock, &keyring).await?;
        let program = self.options.program_name();
        let writer = (&*self.process, Some(&*program));
        let mut fields = reconcile::record(&state_lock, tables, findings, &keyring, writer).await?;
        let has_secrets = self.expects_secrets();
        fields.iter_mut().for_each(|usage| usage.reads_erasable_values = has_secrets);
        self.warn_of_instances_without_key(db).await?;
        let name = self.options.name.clone().unwrap_or_else(state::this_process);
        let earlier = leases::of_process(db, &self.process).await?;
        self.replaced.get_or_init(|| earlier);
        for (usage, rules) in fields.iter().zip(&mut lock(&self.knowledge).rules) {
            rules.searchable_for_others = usage.searchable_for_others;
            rules.written_padding =
                Some(usage.written_padding).filter(|written| *written != usage.padding);
        }
        if self.file.is_some() {
            lease_files::install_roll_call(db).await?;
        }
        let (renewed, identity) = (SystemTime::now(), (&*self.id, &*self.process, &*name));
        leases::insert(&state_lock, identity, &keyring.checksums(), &fields, self.options.lease)
            .await?;
        state_lock.commit().await?;
        *lock(&self.listed_keys) = keyring.checksums();
        Ok(renewed)
    }

    async fn warn_of_instances_without_key(&self, db: Db<'_>) -> Result<(), DbErr> {
        let first = self.keyring().first().checksum();
        for lease in leases::of_others(db, &self.process).await? {
            if !lease.keys.contains(&first) {
                tracing::warn!(
                    "instance {} lacks key {first}, so it cannot read what this one writes; add the key to its keyring",
                    escape::line(&lease.name)
                );
            }
        }
        Ok(())
    }

    pub async fn refresh(&self) {
        let learned = async {
            let connection = self.connection()?;
            self.follow((&connection).into()).await?;
            self.learn((&connection).into(), None, Survey::Anew).await
        };
        if self.is_running()
            && let Err(error) = boxed(learned).await
        {
            tracing::debug!("left to the next beat: {error}");
        }
    }

    pub async fn start(self: Arc<Self>, how: Replaced) {
        let Ok(connection) = self.connection() else { return };
        let db = Db::from(&connection);
        self.runtime.spawn(Heartbeat::new(self.clone(), self.stop.subscribe()).run());
        for (id, keys) in self.replaced.get().into_iter().flatten().filter(|(id, _)| *id != self.id)
        {
            let ended = match keys.starts_with(self.keyring().first().checksum().as_str()) {
                true => leases::release(db, id).await,
                false => leases::replace(db, id, &self.process, how).await,
            };
            if let Err(error) = ended {
                tracing::debug!("a lease is left to expire: {error}");
            }
        }
    }

    pub fn stop(&self) {
        self.stop.send_replace(true);
        self.update(|known| {
            if matches!(known.permit, KeyPermit::Leased { .. }) {
                known.permit = KeyPermit::Unleased { may_lock: true };
            }
        });
    }

    pub async fn stopped(&self) {
        // If the database is out of reach, the lease expires instead.
        let _ = tokio::time::timeout(Duration::from_secs(5), self.stop.closed()).await;
    }

    /// Gives up the process's leases in this database, unless a later enrollment has taken them over.
    pub(super) async fn leave(&self, db: Db<'_>) {
        // This is the last chance to put back a key that has written.
        if !self.options.read_only
            && !self.has_successor.load(Ordering::Relaxed)
            && let Err(error) = boxed(self.follow(db)).await
        {
            tracing::warn!("cannot check that the managed keys are still stored: {error}");
        }
        self.report_writes(db, true).await;
        if self.options.read_only || self.has_successor.load(Ordering::Relaxed) {
            return;
        }
        let replaced = leases::replaced_of_process(db, &self.process).await.unwrap_or_default();
        for id in replaced.iter().chain([&self.id]) {
            // On Galera, anyone's DDL aborts a statement that is under way.
            if let Err(error) = retrying!(db, leases::release(db, id)) {
                tracing::debug!("a lease is left to expire: {error}");
            }
        }
    }
}
