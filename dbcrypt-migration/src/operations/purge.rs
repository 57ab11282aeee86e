//! Removes what a lost key held, or what an erasure has made unreadable.

use async_trait::async_trait;
use dbcrypt_core::state;
use sea_orm::{DbErr, IsolationLevel};

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::inspect::{self, Plan};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::{Doubt, Obstacle, retrying};
use crate::run::{Run, Settings};
use crate::wait::{instances, writers};
use crate::{Error, PurgeAction, apply, prove};

/// Removes, in one transaction, the values that no configured key opens, and retires the keys that
/// are not configured. A nullable column is set to NULL; otherwise the row goes, and its dependents
/// as the foreign keys say.
///
/// Use [`dry_run`](Self::dry_run) first: it only reads, and reports what would go.
#[derive(Clone, Debug)]
#[must_use]
pub struct PurgeUnreadable {
    settings: Settings,
    all: bool,
    erased: bool,
    choices: Vec<(String, PurgeAction)>,
}

options!(PurgeUnreadable: keys, erasure_store, watch, dry_run, allow);
operation!(PurgeUnreadable, down: |_this, _db| Err(DbErr::Migration("a purge cannot be undone".into())));

impl PurgeUnreadable {
    /// `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), all: false, erased: false, choices: Vec::new() }
    }

    /// Removes every encrypted value and retires every key. It needs no key.
    pub fn all(mut self) -> Self {
        self.all = true;
        self
    }

    /// Removes the values of erased owners instead, and no others. It retires no key.
    pub fn erased(mut self) -> Self {
        self.erased = true;
        self
    }

    /// Chooses the action for one `TABLE.COLUMN`.
    pub fn action(mut self, column: impl Into<String>, action: PurgeAction) -> Self {
        self.choices.push((column.into(), action));
        self
    }

    async fn in_one_transaction(&self, run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
        let Some(forecast) = job.purge_forecast() else { return Ok(()) };
        run.report().forget_changes();
        let lock = state::lock_at(run.db, IsolationLevel::RepeatableRead).await?;
        let db = lock.db();
        job.check_lease(db).await?;
        instances::check_again(db, job).await?;
        let verification = apply::purge(run, db, job, forecast).await?;
        if !verification.is_complete() {
            run.doubt(verification.doubts());
            run.report().forget_changes();
            return Ok(lock.rollback().await?);
        }
        let retired = if self.erased { Vec::new() } else { prove::give_up(&lock, job).await? };
        run.committing(run.db);
        lock.commit().await?;
        let mut report = run.report();
        (report.losses, report.given_up, report.retired) =
            (forecast.losses.clone(), forecast.given_up.clone(), retired);
        Ok(())
    }
}

#[async_trait]
impl Operation for PurgeUnreadable {
    fn operation(&self) -> &'static str {
        "purge"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        if self.all && self.erased {
            return Err(Error::bad_request(
                "a purge is of `all` values or of the `erased` ones, not both",
            ));
        }
        Ok(Request {
            intent: Intent::Purge { all: self.all, erased: self.erased, choices: &self.choices },
            effects: Effects {
                needs_keys: if self.all { NeedsKeys::Never } else { NeedsKeys::ForValues },
                reads: if self.erased { Reads::Owners } else { Reads::Values },
                seals: false,
                adopts: false,
                reassigns: false,
                reveals: false,
                destroys: Destroys::Values,
                retires: false,
                catalogs: false,
                defines: false,
                stores_keys: false,
                reports_gaps: false,
            },
            columns: &[],
        })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(&inspect::preview(run, plan).await?);
        if let Some(forecast) = plan.purge_forecast() {
            let mut report = run.report();
            (report.losses, report.given_up, report.tables) =
                (forecast.losses.clone(), forecast.given_up.clone(), forecast.tables.clone());
        }
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        // An open transaction may hold values under a key that is about to be given up.
        let tables: Vec<_> = job.tables.iter().map(|planned| &planned.table).collect();
        if let Some(Doubt::OpenTransaction { transaction }) =
            writers::await_writers(run, run.db, &tables).await?.pop()
        {
            run.refuse_unless_allowed(Obstacle::OpenWriter { transaction })?;
        }
        retrying!(run.db, self.in_one_transaction(run, job))
            .inspect_err(|_| run.report().forget_changes())
    }
}
