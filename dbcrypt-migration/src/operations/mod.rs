//! The operations. Each says what it wants and how its steps combine; [`perform`] takes them in order.

pub(crate) mod bind;
pub(crate) mod decrypt;
pub(crate) mod encrypt;
pub(crate) mod forget;
pub(crate) mod guard;
pub(crate) mod install;
mod methods;
pub(crate) mod purge;
pub(crate) mod recover;
pub(crate) mod register;
pub(crate) mod relabel;
pub(crate) mod retire;
pub(crate) mod rotate;
pub(crate) mod status;
pub mod testing;
pub(crate) mod verify;

use async_trait::async_trait;
use dbcrypt_core::database::Db;
use dbcrypt_core::escape;

use crate::apply::Footprint;
use crate::inspect::{Plan, inspect};
use crate::plan::intent::Request;
use crate::report::Obstacle;
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::{Error, Report, apply};

#[async_trait]
pub(crate) trait Operation: Sync {
    /// What reports and the audit trail call it.
    fn operation(&self) -> &'static str;

    fn request(&self) -> Result<Request<'_>, Error>;

    /// Reports what `apply` would do, and writes nothing.
    async fn preview(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(apply::preview(run, plan).await?.doubts());
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, plan: &mut Plan<'_>) -> Result<(), Error> {
        run.doubt(apply::rewrite(run, run.db, plan).await?.doubts());
        Ok(())
    }
}

pub(crate) async fn perform(
    operation: &dyn Operation,
    settings: &Settings,
    db: Db<'_>,
) -> Result<Report, Error> {
    let run = Run::new(db, settings, operation.operation()).await?;
    let outcome = Box::pin(steps(operation, &run)).await;
    run.finish(outcome).await
}

async fn steps(operation: &dyn Operation, run: &Run<'_>) -> Result<(), Error> {
    let (db, request) = (run.db, operation.request()?);
    if db.is_embedded() && db.is_transaction() && !run.settings.dry_run {
        // Once the caller's transaction has read, it cannot wait for SQLite's write lock. Without
        // state tables this fails, and there is no lease to compete with either.
        let _ = db.run("DELETE FROM dbcrypt_work WHERE 0").await;
    }
    let database = retrying!(db, db.server().name(db))?;
    run.report().database = escape::line(&database);
    let mut plan = Box::pin(inspect(run, request)).await?;
    let mut former_types = Vec::new();
    if !plan.alterations().is_empty() && !run.settings.dry_run {
        former_types = apply::former_types(&plan);
        // What it said of the columns as they were no longer holds.
        run.report().notes.clear();
        apply::alter(run, &plan).await?;
        plan = Box::pin(inspect(run, operation.request()?)).await?;
    }
    plan.announce(run);
    match plan.alterations() {
        [] => {}
        statements if run.settings.dry_run => {
            statements.iter().for_each(|statement| run.note(format!("would run: {statement}")));
            return apply::preview_by_count(run, &plan).await;
        }
        _ => {
            return Err(Obstacle::AlteredInVain.into());
        }
    }
    if plan.lacks_its_key() {
        run.note("no key is configured, and no value needs one".into());
        return Ok(());
    }
    if run.settings.dry_run {
        return operation.preview(run, &plan).await;
    }
    let footprint =
        if plan.effects.writes() { Some(Footprint::leave(run, &mut plan).await?) } else { None };
    let outcome = operation.apply(run, &mut plan).await;
    let fell_short = outcome.is_err() || !run.report().is_clean();
    if !fell_short {
        retrying!(db, apply::declare(db, &plan, &former_types))?;
    }
    if let Some(footprint) = footprint.filter(|_| fell_short && !run.has_committed())
        && let Err(error) = footprint.erase(db).await
    {
        tracing::warn!(
            "no value was changed, and the state tables could not be put back as they were: {}",
            error.scrubbed(db)
        );
    }
    outcome
}
