//! A plan that holds its lease.

use std::collections::BTreeMap;
use std::ops::Deref;

use dbcrypt_core::database::Db;
use dbcrypt_core::state::operations::Lease;
use dbcrypt_core::state::{self, Lock, audit, catalog, keys};
use serde_json::json;

use super::footprint::Footprint;
use super::record::record;
use crate::Error;
use crate::inspect::Plan;
use crate::plan::changes::Task;
use crate::plan::intent::RotationMode;
use crate::plan::{Claim, PlannedTable};
use crate::report::retrying;
use crate::run::{self, Run};
use crate::wait::rivals;
use crate::walk::Pass;

/// Whatever writes takes a `Job`, and only [`start`](Self::start) makes one.
pub(crate) struct Job<'a> {
    pub(super) plan: Plan<'a>,
    lease: Lease,
    footprint: Footprint,
}

impl<'a> Deref for Job<'a> {
    type Target = Plan<'a>;

    fn deref(&self) -> &Plan<'a> {
        &self.plan
    }
}

fn claim(run: &Run<'_>, plan: &Plan<'_>) -> Claim {
    Claim::of(run.operation(), plan, !plan.alterations().is_empty())
}

impl<'a> Job<'a> {
    /// Takes the lease, and audits the start. Returns `None` if another operation has got in since
    /// the inspection, so that the plan has to be made again.
    pub async fn start(run: &Run<'_>, plan: Plan<'a>) -> Result<Option<Self>, Error> {
        let (db, claim) = (run.db, claim(run, &plan));
        let mut footprint = Footprint::install(db, &plan).await?;
        rivals::evict(run, &plan, &claim).await?;
        let lease = retrying!(db, Lease::new(db))?;
        let details = json!({ "name": run.settings.name, "key": plan.first_key(), "allowed": run.settings.allowed });
        let has_started = retrying!(db, async {
            let lock = state::lock(db).await?;
            if rivals::any(lock.db(), &plan, &claim, &lease).await?
                || !is_current(&lock, &plan).await?
            {
                return lock.rollback().await.map(|()| false).map_err(Error::from);
            }
            lease.take(&lock, &claim.to_json()).await?;
            audit::record(lock.db(), run.operation(), "started", &details).await?;
            footprint.mark(&lock, &lease).await?;
            Ok(lock.commit().await.map(|()| true)?)
        })?;
        Ok(has_started.then(|| Self {
            plan,
            lease: run.lease.get_or_init(|| lease).clone(),
            footprint,
        }))
    }

    pub fn lease(&self) -> &Lease {
        &self.lease
    }

    /// Goes on with the plan that was made after the columns were altered.
    pub fn replace_plan(&mut self, plan: Plan<'a>) {
        self.plan = plan;
    }

    /// Records the write key and the columns, before any value is written under them.
    pub async fn record(&mut self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        retrying!(db, async {
            let lock = self.lock(db).await?;
            // The claim is narrower once the alterations have run.
            self.lease.take(&lock, &claim(run, &self.plan).to_json()).await?;
            self.footprint.mark(&lock, &self.lease).await?;
            // An atomic rotation records its key in its own transaction.
            if self.intent.rotation_mode() != Some(RotationMode::Atomic) {
                record(run, &lock, self).await?;
                self.footprint.extend(&lock).await?;
            }
            Ok::<_, Error>(lock.commit().await?)
        })
    }

    /// The state lock, unless another operation has taken over.
    pub async fn lock(&self, db: Db<'_>) -> Result<Lock, Error> {
        let lock = state::lock(db).await?;
        self.check_lease(lock.db()).await?;
        Ok(lock)
    }

    pub async fn check_lease(&self, db: Db<'_>) -> Result<(), Error> {
        run::check_lease(db, &self.lease).await
    }

    /// A pass that writes. With `is_shared`, other processes that do the same share its ranges.
    pub(super) fn pass<'p>(
        &'p self,
        table: &'p PlannedTable,
        tasks: impl IntoIterator<Item = &'p Task<'p>>,
        is_shared: bool,
    ) -> Pass<'p> {
        Pass::writing((&self.plan, &self.lease), table, tasks, is_shared)
    }

    /// Gives up the lease. With `undoes`, it also takes back what it has put into the state tables.
    pub async fn end(self, db: Db<'_>, undoes: bool) {
        if let Err(error) = retrying!(db, self.lease.release(db)) {
            return tracing::debug!("the lease is left to expire: {}", error.scrubbed(db));
        }
        if undoes && let Err(error) = self.footprint.erase(db).await {
            tracing::warn!(
                "no value was changed, and the state tables could not be put back as they were: {}",
                error.scrubbed(db)
            );
        }
    }
}

/// Whether the keys and the plan's entries in the catalog are as the inspection found them.
async fn is_current(lock: &Lock, plan: &Plan<'_>) -> Result<bool, Error> {
    let states = |records: &[keys::Record]| -> Vec<_> {
        let others = records.iter().filter(|record| Some(record.checksum) != plan.write_key());
        others.map(|record| (record.checksum, record.is_active())).collect()
    };
    let now: BTreeMap<_, _> = catalog::load(lock.db())
        .await?
        .into_iter()
        .map(|entry| (entry.name, entry.options))
        .collect();
    // Another run of the same kind may have added the entry that this one is about to add.
    let is_same =
        |entry: &catalog::Entry| match (plan.recorded.get(&entry.name), now.get(&entry.name)) {
            (None, Some(added)) => *added == entry.options,
            (before, now) => before.map(|before| &before.options) == now,
        };
    Ok(states(&plan.records) == states(&keys::load(lock.db()).await?)
        && plan.columns().all(|(_, own)| is_same(&own.entry)))
}
