//! One database that a process uses with one keyring, and the task that keeps its lease alive.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::time::{Duration, SystemTime};

use sea_orm::{ConnAcquireErr, DatabaseConnection, DbErr};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::scope::Scope;
use super::{Init, column_rules};
use crate::database::{Db, Failure, TableName};
use crate::field::session::{ColumnRules, KeyPermit};
use crate::startup::{Tables, reconcile};
use crate::state::leases::Replaced;
use crate::state::{self, catalog, elsewhere, kept, keys, leases};
use crate::{Checksum, Error, Keyring, registry, retrying};

/// Column widths rarely change, so they are read on every twentieth beat.
const BEATS_PER_SURVEY: u32 = 20;

pub(crate) struct Enrollment {
    scope: Weak<Scope>,
    db: DatabaseConnection,
    keyring: Keyring,
    options: Init,
    runtime: Handle,
    id: String,
    process: String,
    /// The ID and the keys of this process's earlier leases in the same database.
    replaced: OnceLock<Vec<(String, String)>>,
    /// Whether a later enrollment sees to its lease.
    has_successor: AtomicBool,
    health: Mutex<(KeyPermit, Vec<ColumnRules>)>,
    /// The task holds the only receiver, so the channel is closed once it has ended.
    stop: watch::Sender<bool>,
    failing: AtomicBool,
}

impl Enrollment {
    pub fn new(
        scope: &Arc<Scope>,
        db: DatabaseConnection,
        keyring: Keyring,
        options: Init,
    ) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            scope: Arc::downgrade(scope),
            db,
            keyring,
            runtime: Handle::try_current()
                .map_err(|_| Error::setup("dbcrypt needs a Tokio runtime"))?,
            id: crate::keys::unique_id()?,
            process: scope.process()?.into(),
            replaced: OnceLock::new(),
            has_successor: AtomicBool::new(false),
            health: Mutex::new((
                KeyPermit::Unleased { may_lock: !options.read_only },
                column_rules::none(),
            )),
            options,
            stop: watch::Sender::new(false),
            failing: AtomicBool::new(false),
        }))
    }

    pub fn successor(&self, scope: &Arc<Scope>, keyring: Keyring) -> Result<Arc<Self>, Error> {
        Self::new(scope, self.db.clone(), keyring, self.options.clone())
    }

    fn db(&self) -> Db<'_> {
        Db::Pool(&self.db)
    }

    pub fn checksums(&self) -> Vec<Checksum> {
        self.keyring.checksums()
    }

    pub fn is_embedded(&self) -> bool {
        self.db().is_embedded()
    }

    pub fn is_running(&self) -> bool {
        !self.stop.is_closed() && !*self.stop.borrow()
    }

    pub fn replaces(&self, other: &Self) -> bool {
        self.replaced.get().is_some_and(|ids| ids.iter().any(|(id, _)| *id == other.id))
    }

    pub fn hand_over(&self) {
        self.has_successor.store(true, Ordering::Relaxed);
    }

    pub fn health(&self) -> (KeyPermit, Vec<ColumnRules>) {
        self.health.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn update(&self, change: impl FnOnce(&mut KeyPermit, &mut [ColumnRules])) {
        {
            let (permit, rules) = &mut *self.health.lock().unwrap_or_else(PoisonError::into_inner);
            change(permit, rules);
        }
        if let Some(scope) = self.scope.upgrade() {
            scope.publish(None, |_| ());
        }
    }

    /// The checks of `init`, writing nothing.
    pub async fn check(&self) -> Result<(), Error> {
        let db = self.db();
        if !state::is_installed(db).await? {
            return Err(Error::setup(
                "the state tables do not exist; run `dbcrypt::init` or the CreateStateTables migration on the primary first",
            ));
        }
        keys::check(&keys::load(db).await?, &self.keyring)?;
        reconcile::check(
            db,
            &Tables::of_registry(db).await?,
            &catalog::load(db).await?,
            &self.keyring,
        )
        .await
    }

    pub async fn enroll(&self) -> Result<(), Error> {
        let db = self.db();
        if self.options.read_only {
            retrying!(db, self.check())?;
        } else {
            retrying!(db, self.install())?;
        }
        let tables = retrying!(db, Tables::of_registry(db))?;
        let renewed = if self.options.read_only {
            None
        } else {
            Some(retrying!(db, self.register(&tables))?)
        };
        retrying!(db, self.learn(renewed, Some(&tables)))
    }

    async fn install(&self) -> Result<(), Error> {
        let db = self.db();
        if db.server().deployment(db).await?.is_standby {
            return Err(Error::setup(
                "this server is a standby, which takes no writes; call `dbcrypt::init_read_only` on it",
            ));
        }
        if !state::is_installed(db).await? {
            let names = registry::fields().iter().map(|field| TableName::of(field.name()));
            elsewhere::refuse_second_set(db, names.collect()).await?;
        }
        state::install(db).await
    }

    /// Returns a time no later than the start of the lease.
    async fn register(&self, tables: &Tables) -> Result<SystemTime, Error> {
        let transaction = state::lock(self.db()).await?;
        let db = Db::from(&transaction);
        keys::admit(db, &self.keyring).await?;
        let recorded = catalog::load(db).await?;
        reconcile::check(db, tables, &recorded, &self.keyring).await?;
        reconcile::record(db, tables, &recorded, &self.keyring, &self.process).await?;
        let name = self.options.name.clone().unwrap_or_else(state::this_process);
        let earlier = leases::of_process(db, &self.process).await?;
        self.replaced.get_or_init(|| earlier);
        let renewed = SystemTime::now();
        let fields: Vec<_> = registry::fields().iter().map(|field| field.usage()).collect();
        leases::insert(
            db,
            (&self.id, &self.process, &name),
            &self.checksums(),
            &fields,
            self.options.lease,
        )
        .await?;
        transaction.commit().await?;
        Ok(renewed)
    }

    /// Reads the key's state and the catalog, after any renewal has committed. A rotation closes
    /// keys and then reads leases, so one of the two always sees the other.
    async fn learn(
        &self,
        renewed: Option<SystemTime>,
        tables: Option<&Tables>,
    ) -> Result<(), Error> {
        let (db, checksum) = (self.db(), self.keyring.first().checksum());
        let load = || async {
            let records = keys::load(db).await?;
            if renewed.is_some()
                && let Err(error) = kept::wipe_expired(db, &records).await
            {
                tracing::debug!("an expired key is left to the next beat: {error}");
            }
            Ok::<_, DbErr>(records.into_iter().find(|key| key.checksum == checksum))
        };
        let mut record = load().await?;
        if renewed.is_some()
            && record.as_ref().is_some_and(|key| key.is_active() && key.closed_by.is_some())
        {
            let transaction = state::lock(db).await?;
            keys::reopen((&transaction).into(), checksum).await?;
            transaction.commit().await?;
            record = load().await?;
        }
        let entries = catalog::load(db).await?;
        let schema = match tables {
            Some(tables) => Some((tables, db.server().limits(db).await?)),
            None => None,
        };
        self.update(|permit, rules| {
            if record.is_some_and(|key| !key.is_active()) {
                if *permit != KeyPermit::Retired {
                    tracing::error!("key {checksum} was retired, so this instance has stopped writing encrypted fields; restart or reload it with the current key first");
                }
                *permit = KeyPermit::Retired;
            } else if let Some(from) = renewed.filter(|_| !*self.stop.borrow()) {
                // The last third is the margin for a statement on its way to the server.
                *permit = KeyPermit::Leased { from, until: from + self.options.lease * 2 / 3 };
            }
            column_rules::from_catalog(rules, &entries);
            if let Some((tables, limits)) = schema {
                column_rules::from_schema(rules, tables, db, limits);
            }
        });
        Ok(())
    }

    pub async fn refresh(&self) {
        let learned =
            async { self.learn(None, Some(&Tables::of_registry(self.db()).await?)).await };
        if self.is_running()
            && let Err(error) = Box::pin(learned).await
        {
            tracing::debug!("left to the next beat: {error}");
        }
    }

    pub async fn start(self: Arc<Self>, how: Replaced) {
        self.runtime.spawn(self.clone().keep_alive(self.stop.subscribe()));
        for (id, keys) in self.replaced.get().into_iter().flatten().filter(|(id, _)| *id != self.id)
        {
            if keys.starts_with(self.keyring.first().checksum().as_str()) {
                self.release(id).await;
            } else if let Err(error) = leases::replace(self.db(), id, &self.process, how).await {
                tracing::debug!("a lease is left to expire: {error}");
            }
        }
    }

    async fn release(&self, id: &str) {
        if let Err(error) = leases::release(self.db(), id).await {
            tracing::debug!("a lease is left to expire: {error}");
        }
    }

    pub fn stop(&self) {
        self.stop.send_replace(true);
        self.update(|permit, _| {
            if matches!(permit, KeyPermit::Leased { .. }) {
                *permit = KeyPermit::Unleased { may_lock: true };
            }
        });
    }

    pub async fn stopped(&self) {
        // If the database is out of reach, the lease expires instead.
        let _ = tokio::time::timeout(Duration::from_secs(5), self.stop.closed()).await;
    }

    /// A beat is never cancelled: that could cost the pool a connection, and with it an in-memory
    /// database.
    async fn keep_alive(self: Arc<Self>, mut stop: watch::Receiver<bool>) {
        for beat in 1_u32.. {
            let stopped = tokio::time::timeout(self.options.lease / 4, stop.wait_for(|stop| *stop))
                .await
                .is_ok();
            let Some(scope) = self.scope.upgrade().filter(|_| !stopped) else { break };
            match self.beat(&scope, beat % BEATS_PER_SURVEY == 0).await {
                Ok(()) => self.failing.store(false, Ordering::Relaxed),
                Err(Error::Database(DbErr::ConnectionAcquire(
                    ConnAcquireErr::ConnectionClosed,
                ))) => return,
                Err(error) if !self.failing.swap(true, Ordering::Relaxed) => {
                    tracing::warn!(
                        "cannot renew the lease, so each write will check its key in the database: {error}"
                    );
                }
                Err(_) => {}
            }
        }
        if !self.options.read_only && !self.has_successor.load(Ordering::Relaxed) {
            for id in
                leases::replaced_of_process(self.db(), &self.process).await.unwrap_or_default()
            {
                self.release(&id).await;
            }
            self.release(&self.id).await;
        }
    }

    async fn beat(&self, scope: &Scope, survey: bool) -> Result<(), Error> {
        let db = self.db();
        let renewed = (!self.options.read_only).then(SystemTime::now);
        if renewed.is_some() {
            match leases::renew(db, &self.id, self.options.lease).await {
                Ok(true) => {}
                Err(error) if Failure::of(db, &error) != Failure::Missing => {
                    return Err(error.into());
                }
                // The row was swept after a long pause, or the tables were dropped.
                _ => {
                    let _gate = scope.gate.lock().await;
                    return if self.is_running() { Box::pin(self.enroll()).await } else { Ok(()) };
                }
            }
        }
        let tables = if survey { Some(Tables::of_registry(db).await?) } else { None };
        self.learn(renewed, tables.as_ref()).await
    }
}
