//! What an operation has to do in one table.

use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::Pin;

use super::{Coverage, Pass, Tally};
use crate::Error;
use crate::plan::changes::{self, Task};
use crate::plan::{PlannedTable, Subject};
use crate::run::Run;

/// The tasks for one table.
pub(crate) struct Conversion<'a> {
    pub planned: &'a PlannedTable,
    /// Each with the pin it has to move to, if it has to be rewritten in one transaction.
    pub tasks: Vec<(Task<'a>, Option<Pin>)>,
}

impl<'a> Conversion<'a> {
    pub fn all(db: Db<'_>, plan: &'a Subject<'_>) -> Vec<Self> {
        let conversion = |planned: &'a PlannedTable| {
            let tasks = planned
                .columns
                .iter()
                .filter_map(|column| changes::task(db, plan, &planned.table, column));
            Self { planned, tasks: tasks.map(|task| (task, None)).collect() }
        };
        plan.tables.iter().map(conversion).collect()
    }

    pub fn tasks(&self, wanted: impl Fn(Option<Pin>) -> bool) -> Vec<&Task<'_>> {
        self.tasks.iter().filter(|(_, pin)| wanted(*pin)).map(|(task, _)| task).collect()
    }

    /// Reads every value, and reports what is good and what fails.
    pub async fn check(
        &self,
        run: &Run<'_>,
        db: Db<'_>,
    ) -> Result<(Tally, Option<Coverage>), Error> {
        let pass = self.reading();
        let (tally, outcome) = pass.run(run, db).await;
        let coverage = outcome?;
        tally.report_checks(run, db, &pass).await?;
        Ok((tally, coverage))
    }

    /// Like `check`, and also reports what would change.
    pub async fn preview(&self, run: &Run<'_>, db: Db<'_>) -> Result<Tally, Error> {
        let pass = self.reading();
        let tally = pass.tally(run, db).await?;
        tally.report_checks(run, db, &pass).await?;
        tally.report_changes(run, &pass);
        Ok(tally)
    }

    fn reading(&self) -> Pass<'_> {
        Pass::reading(&self.planned.table, self.tasks(|_| true))
    }
}
