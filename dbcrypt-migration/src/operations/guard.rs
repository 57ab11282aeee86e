//! Triggers with which the database itself refuses what is not properly encrypted.

use async_trait::async_trait;
use dbcrypt_core::database::Db;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::inspect::Plan;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::plan::{PlannedTable, guards};
use crate::report::Doubt;
use crate::run::{Run, Settings};
use crate::{Error, apply, run};

pub(super) const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Never,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: false,
    defines: true,
    stores_keys: false,
    reports_gaps: false,
};

/// Makes the database refuse, in encrypted columns, any new value that is not under an active key.
/// That closes `col_expr`, raw SQL and other programs. As a migration, `down` undoes it.
#[derive(Clone, Debug)]
#[must_use]
pub struct GuardColumns {
    settings: Settings,
    columns: Vec<String>,
    remove: bool,
}

options!(GuardColumns: keys, dry_run, allow);
operation!(GuardColumns, down: |this, db| {
    run::as_migration(Self { remove: !this.remove, ..this.clone() }.run_on(db).await)
});

impl GuardColumns {
    /// Guards every encrypted column that exists. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new(), remove: false }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }

    /// Removes the guards instead.
    pub fn remove(mut self) -> Self {
        self.remove = true;
        self
    }

    /// A trigger in an attached SQLite file cannot read the state tables.
    fn is_possible(db: Db<'_>, table: &PlannedTable) -> bool {
        !db.is_embedded() || table.table.in_default_schema
    }

    fn report(&self, run: &Run<'_>, plan: &Plan<'_>, tense: &str) {
        for (table, own) in plan.columns() {
            let state = match (self.remove, guards::are_complete(&table.guards(Some(&own.column))))
            {
                (false, _) if !Self::is_possible(run.db, table) => {
                    run.doubt(&[Doubt::Unguardable { column: own.name.clone() }]);
                    continue;
                }
                (false, false) => "guarded",
                (false, true) => "guarded, as before",
                (true, true) => "no longer guarded",
                (true, false) => "unguarded, as before",
            };
            run.note(format!("{} {tense} {state}", own.name));
        }
    }
}

#[async_trait]
impl Operation for GuardColumns {
    fn operation(&self) -> &'static str {
        if self.remove { "unguard" } else { "guard" }
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Guard, effects: EFFECTS, columns: &self.columns })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        self.report(run, plan, "would be");
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let outcome = match self.remove {
            true => apply::unguard(run, job).await,
            false => apply::guard(run, job, |table, _| Self::is_possible(run.db, table)).await,
        };
        // Whatever triggers were made need the state tables.
        for table in &job.tables {
            let now = run.db.dependents().triggers(run.db, &table.table).await;
            if now.map_or(true, |now| now.iter().any(guards::is_guard)) {
                run.committing(run.db);
            }
        }
        outcome.map(|()| self.report(run, job, "is"))
    }
}
