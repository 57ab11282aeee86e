//! What an operation puts into the state tables before it touches a value, and taking that back if
//! it then touches none.

use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::declarations::{self, Declarations};
use dbcrypt_core::state::operations::{self, Lease};
use dbcrypt_core::state::{self, Lock, audit, keys, leases};

use crate::Error;
use crate::inspect::Plan;
use crate::report::retrying;

#[derive(Default)]
pub(super) struct Footprint {
    /// The state tables that did not exist.
    created: Vec<&'static str>,
    before: State,
    after: State,
    /// Whether another operation was running, which may rely on what this one records.
    is_shared: bool,
}

#[derive(Clone, Default)]
struct State {
    keys: Vec<keys::Record>,
    catalog: Vec<Entry>,
    declarations: Declarations,
    leases: Vec<String>,
    starts: u64,
}

impl State {
    async fn load(db: Db<'_>) -> Result<Self, Error> {
        Ok(Self {
            keys: keys::load(db).await?,
            catalog: catalog::load(db).await?,
            declarations: declarations::load(db).await?.unwrap_or_default(),
            leases: leases::live(db).await?.into_iter().map(|lease| lease.id).collect(),
            starts: audit::starts(db).await?,
        })
    }

    /// Whether nobody has started or changed the catalog since `earlier`.
    fn follows(&self, earlier: &Self) -> bool {
        (self.starts, &self.catalog) == (earlier.starts, &earlier.catalog)
            && self.leases.iter().all(|id| earlier.leases.contains(id))
    }
}

impl Footprint {
    /// Creates the state tables if need be.
    pub async fn install(db: Db<'_>, plan: &Plan<'_>) -> Result<Self, Error> {
        let mut created = Vec::new();
        let all = state::TABLES.into_iter().chain([declarations::TABLE]);
        for table in all.filter(|_| !plan.is_installed) {
            if !retrying!(db, db.schema().exists(db, table))? {
                created.push(table);
            }
        }
        retrying!(db, state::install(db))?;
        // On MySQL, making a table would commit the caller's transaction.
        let may_create =
            !db.is_transaction() || !plan.is_installed || !plan.alterations().is_empty();
        if plan.effects.catalogs && !plan.effects.reveals && may_create {
            retrying!(db, declarations::install(db))?;
        }
        Ok(Self { created, ..Self::default() })
    }

    /// Notes the state to go back to.
    pub async fn mark(&mut self, lock: &Lock, own: &Lease) -> Result<(), Error> {
        self.before = State::load(lock.db()).await?;
        self.after = self.before.clone();
        self.is_shared |=
            operations::all(lock.db()).await?.iter().any(|other| other.id != own.id());
        Ok(())
    }

    /// Notes what the operation has recorded since, under the same lock.
    pub async fn extend(&mut self, lock: &Lock) -> Result<(), Error> {
        self.after = State::load(lock.db()).await?;
        Ok(())
    }

    /// Puts the state tables back as they were, unless someone else may rely on them by now.
    pub async fn erase(&self, db: Db<'_>) -> Result<(), Error> {
        let (before, lock) = (&self.before, state::lock(db).await?);
        let db = lock.db();
        let now = State::load(db).await?;
        if self.is_shared || !now.follows(&self.after) {
            return Ok(lock.commit().await?);
        }
        for entry in &now.catalog {
            match before.catalog.iter().find(|known| known.name == entry.name) {
                None => catalog::remove(&lock, &entry.name).await?,
                Some(known) if known != entry => catalog::save(&lock, known).await?,
                Some(_) => {}
            }
        }
        declarations::update(&lock, |all| {
            for (name, declaration) in all.iter_mut() {
                declaration.confirmed =
                    before.declarations.get(name).and_then(|own| own.confirmed.clone());
            }
            all.retain(|_, declaration| *declaration != Default::default());
        })
        .await?;
        for key in now.keys.iter().filter(|key| key.is_active()) {
            match before.keys.iter().find(|known| known.checksum == key.checksum) {
                None => keys::remove(&lock, key.checksum).await?,
                Some(known) if known.closed_by.is_none() && key.closed_by.is_some() => {
                    keys::reopen(&lock, key.checksum).await?
                }
                Some(_) => {}
            }
        }
        if before.keys.is_empty()
            && before.catalog.is_empty()
            && before.leases.is_empty()
            && now.declarations.values().all(|declaration| declaration.former_type.is_none())
            && before.starts == 1
        {
            for table in self.created.iter().rev() {
                db.run(&format!("DROP TABLE IF EXISTS {table}")).await?;
            }
        }
        Ok(lock.commit().await?)
    }
}
