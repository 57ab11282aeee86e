//! Takes an operation through its steps: inspect, compare with the preview, take a lease, apply.

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::Db;
use dbcrypt_core::escape;
use dbcrypt_erasure::Operator;
use futures_util::future::BoxFuture;

use super::Operation;
use super::managed::new_key;
use crate::apply::{self, Job};
use crate::inspect::{self, Outline, Plan, inspect};
use crate::report::{MORE_THAN_SHOWN, Obstacle, retrying};
use crate::run::{Run, Settings};
use crate::{Error, Report};

/// How often a plan is made, if other operations keep changing what it rests on.
const ATTEMPTS: u32 = 5;

/// `shown` is the preview that the run is held to.
pub(super) fn perform<'a>(
    operation: &'a dyn Operation,
    settings: &'a Settings,
    db: Db<'a>,
    shown: Option<&'a Outline>,
) -> BoxFuture<'a, Result<Report, Error>> {
    boxed(async move {
        let run = Run::new(db, settings, operation.operation()).await?;
        let outcome = boxed(Steps { operation, run: &run, shown }.take()).await;
        run.finish(outcome).await
    })
}

/// A dry run, with its outline. One that falls short is returned too, since the rest may be worth doing.
pub(super) async fn show(
    operation: &dyn Operation,
    settings: &Settings,
    db: Db<'_>,
) -> Result<(Report, Outline), Error> {
    let settings = Settings { dry_run: true, is_prompt: true, ..settings.clone() };
    let run = Run::new(db, &settings, operation.operation()).await?;
    let mut outline = Outline::default();
    let outcome = boxed(async {
        let steps = Steps { operation, run: &run, shown: None };
        if !steps.is_due().await? {
            return Ok(());
        }
        let plan = steps.plan().await?;
        outline = Outline::of(&run, &plan).await?;
        steps.read(&plan).await
    })
    .await;
    match run.finish(outcome).await {
        Ok(report) => Ok((report, outline)),
        Err(Error::Incomplete(report)) => Ok((*report, outline)),
        Err(error) => Err(error),
    }
}

struct Steps<'a> {
    operation: &'a dyn Operation,
    run: &'a Run<'a>,
    shown: Option<&'a Outline>,
}

impl<'a> Steps<'a> {
    async fn take(&self) -> Result<(), Error> {
        let (run, db) = (self.run, self.run.db);
        if db.is_embedded() && db.is_transaction() && !run.settings.dry_run {
            // Once the caller's transaction has read, it cannot wait for SQLite's write lock. So this
            // takes the lock first. It fails if there are no state tables, and then nobody competes.
            let _ = db.run("DELETE FROM dbcrypt_work WHERE 0").await;
        }
        if !self.is_due().await? {
            return Ok(());
        }
        for _ in 0..ATTEMPTS {
            let plan = self.plan().await?;
            let is_idle = plan.lacks_its_key() && plan.alterations().is_empty();
            if run.settings.dry_run || !plan.effects.writes() || is_idle {
                return self.read(&plan).await;
            }
            let Some(mut job) = Job::start(run, plan).await? else { continue };
            let lease = job.lease().clone();
            let outcome = lease.renewed_during(db, boxed(self.write(&mut job))).await;
            let fell_short = outcome.is_err() || !run.report().is_clean() || job.lacks_its_key();
            job.end(db, fell_short && !run.has_committed()).await;
            return outcome;
        }
        Err(Obstacle::Overtaken { what: "the keys, the catalog or the running operations" }.into())
    }

    async fn is_due(&self) -> Result<bool, Error> {
        let is_due = self.operation.is_due(self.run).await?;
        self.run.report().not_due = !is_due;
        Ok(is_due)
    }

    /// Inspects the database as it is now, and starts the report anew.
    async fn plan(&self) -> Result<Plan<'a>, Error> {
        let (run, db, request) = (self.run, self.run.db, self.operation.request()?);
        let database = retrying!(db, db.server().name(db))?;
        run.report().start_again(escape::line(&database));
        let plan = boxed(inspect(run, request)).await?;
        plan.announce(run);
        let Some(shown) = self.shown else { return Ok(plan) };
        if let Some(difference) =
            shown.difference(&Outline::of(run, &plan).await?, run.has_new_key.get().is_some())
        {
            run.refuse_unless_allowed(difference)?;
        }
        if plan.effects.reassigns && !run.settings.allows(MORE_THAN_SHOWN) {
            run.allow_at_most(shown.reassigned());
        }
        Ok(plan)
    }

    async fn read(&self, plan: &Plan<'_>) -> Result<(), Error> {
        let run = self.run;
        if plan.brings_key {
            run.note("a new key would be stored, and would write".into());
        }
        if !plan.alterations().is_empty() {
            plan.alterations()
                .iter()
                .for_each(|statement| run.note(format!("would run: {statement}")));
            return inspect::preview_by_count(run, plan).await;
        }
        if plan.lacks_its_key() {
            run.note("no key is configured, and no value needs one".into());
            return Ok(());
        }
        self.operation.read(run, plan).await
    }

    async fn write(&self, job: &mut Job<'a>) -> Result<(), Error> {
        let run = self.run;
        if job.effects.starts_anew() {
            // Its key and its secrets come in with its values, in one transaction.
            return self.operation.apply(run, job).await;
        }
        if job.brings_key {
            if !boxed(new_key::bring_in(run, job)).await? {
                return Ok(());
            }
            run.has_new_key.get_or_init(|| ());
            job.replace_plan(self.plan().await?);
        }
        if !job.alterations().is_empty() {
            apply::alter(run, job).await?;
            let statements = job.alterations().to_vec();
            job.replace_plan(self.plan().await?);
            statements.iter().for_each(|statement| run.note(format!("ran: {statement}")));
            if !job.alterations().is_empty() {
                return Err(Obstacle::AlteredInVain.into());
            }
            if job.lacks_its_key() {
                return self.read(job).await;
            }
        }
        job.record(run).await?;
        let store = job
            .erasure_store
            .clone()
            .ok()
            .filter(|_| job.effects.seals && job.has_erasable_column());
        let Some(store) = store else { return self.operation.apply(run, job).await };
        let allows_own_database = run.settings.allows(Operator::OWN_DATABASE);
        boxed(store.establish(run.db, &job.held_keys(), allows_own_database)).await?;
        let outcome = self.operation.apply(run, job).await;
        outcome.and(store.record_in(run.db).await.map_err(Error::from))
    }
}
