//! What an operation puts into the state tables before it touches a value, and taking that back if
//! it then touches none.

use dbcrypt_core::database::Db;
use dbcrypt_core::startup::scope;
use dbcrypt_core::startup::{Tables, reconcile};
use dbcrypt_core::state::catalog::{self, Entry, Pin};
use dbcrypt_core::state::{self, Lock, audit, keys, leases};
use serde_json::json;

use crate::Error;
use crate::inspect::Plan;
use crate::plan::intent::{Intent, RotationMode};
use crate::report::retrying;
use crate::run::Run;

pub(crate) struct Footprint {
    /// The state tables that did not exist.
    created: Vec<&'static str>,
    before: State,
    after: State,
}

struct State {
    keys: Vec<keys::Record>,
    catalog: Vec<Entry>,
    leases: Vec<String>,
    starts: u64,
}

impl State {
    async fn load(db: Db<'_>) -> Result<Self, Error> {
        Ok(Self {
            keys: keys::load(db).await?,
            catalog: catalog::load(db).await?,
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

/// Records the write key and the columns, so that no rotation can miss them. Call it under the
/// state lock.
pub(crate) async fn record(lock: &Lock, plan: &mut Plan<'_>) -> Result<(), Error> {
    let db = lock.db();
    let Some(keyring) = plan.keyring.as_ref().filter(|_| plan.effects.seals) else {
        return Ok(());
    };
    keys::admit(lock, keyring).await?;
    // Until a relabelling is through, the catalog may be the only record of the old label.
    if plan.uses_registry && !matches!(plan.intent, Intent::Relabel { .. }) {
        let tables = Tables::of_registry(db).await?;
        reconcile::record(lock, &tables, &Default::default(), keyring, &scope::process()?).await?;
    }
    let mut recorded = catalog::load(db).await?;
    for entry in plan.columns().map(|(_, column)| column.entry.clone()).collect::<Vec<_>>() {
        if !recorded.iter().any(|known| known.name == entry.name) {
            catalog::save(lock, &entry).await?;
            recorded.push(entry);
        }
    }
    // A rotation moves a pin along with its column's values, and these have none.
    let is_absent = |entry: &&Entry| {
        plan.skipped.iter().any(|skipped| skipped.name == entry.name && !skipped.why.hides_values())
    };
    for entry in
        recorded.iter().filter(is_absent).filter(|_| matches!(plan.intent, Intent::Rotate(_)))
    {
        let wanted = Pin::Key(keyring.first().checksum(), entry.padding);
        if matches!(entry.pin, Some(pin @ Pin::Key(..)) if pin != wanted) {
            catalog::set_pin(db, &entry.name, Some(wanted)).await?;
        }
    }
    plan.take_pins(&recorded);
    Ok(())
}

impl Footprint {
    /// Creates the state tables if need be, and records the start.
    pub async fn leave(run: &Run<'_>, plan: &mut Plan<'_>) -> Result<Self, Error> {
        let (db, mut created) = (run.db, Vec::new());
        for table in state::TABLES.into_iter().filter(|_| !plan.is_installed) {
            if !retrying!(db, db.schema().exists(db, table))? {
                created.push(table);
            }
        }
        retrying!(db, state::install(db))?;
        let (operation, details) = (
            run.report().operation,
            json!({ "name": run.settings.name, "key": plan.first_key(), "allowed": run.settings.allowed }),
        );
        let (before, after) = retrying!(db, async {
            let lock = state::lock(db).await?;
            let db = lock.db();
            let before = State::load(db).await?;
            audit::record(db, operation, "started", &details).await?;
            // An atomic rotation records its key in its own transaction.
            if plan.intent.rotation_mode() != Some(RotationMode::Atomic) {
                record(&lock, plan).await?;
            }
            let after = State::load(db).await?;
            lock.commit().await.map(|()| (before, after)).map_err(Error::from)
        })?;
        Ok(Self { created, before, after })
    }

    /// Puts the state tables back as they were, unless someone else may rely on them by now.
    pub async fn erase(&self, db: Db<'_>) -> Result<(), Error> {
        let (before, lock) = (&self.before, state::lock(db).await?);
        let db = lock.db();
        let now = State::load(db).await?;
        if !now.follows(&self.after) {
            return Ok(lock.commit().await?);
        }
        for entry in &now.catalog {
            match before.catalog.iter().find(|known| known.name == entry.name) {
                None => catalog::remove(&lock, &entry.name).await?,
                Some(known) if known != entry => catalog::save(&lock, known).await?,
                Some(_) => {}
            }
        }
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
            && before.starts == 0
        {
            for table in self.created.iter().rev() {
                db.run(&format!("DROP TABLE {table}")).await?;
            }
        }
        Ok(lock.commit().await?)
    }
}
