//! Rewrites a plan's tables and reads them again, until nothing is left to change.

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::Db;

use super::{Job, unique};
use crate::Error;
use crate::inspect::Plan;
use crate::plan::{changes, pins};
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::wait::{instances, writers};
use crate::walk::{Conversion, Coverage, Pass, RowCounts, Tally};

/// If values still turn up in the old form after this many rounds, something keeps writing them.
const ROUNDS: u32 = 4;

/// What reading every value of a plan has shown. Only this file makes one, so a preview
/// cannot pass for it.
#[must_use]
pub(crate) struct Verification {
    /// Values that are not as they should be. The report lists them.
    failed: u64,
    doubts: Vec<Doubt>,
}

/// A verification whose rows are still to be counted. A proof's scan counts them in passing.
#[must_use]
pub(crate) struct Reading {
    found: Verification,
    coverage: Vec<Coverage>,
}

impl Verification {
    pub fn is_complete(&self) -> bool {
        self.failed == 0 && self.doubts.is_empty()
    }

    pub fn doubts(&self) -> &[Doubt] {
        &self.doubts
    }
}

impl Reading {
    fn start(plan: &Plan<'_>) -> Self {
        let found = Verification { failed: 0, doubts: plan.gaps().to_vec() };
        Self { found, coverage: Vec::new() }
    }

    /// Adds the last pass over a table.
    fn add(&mut self, conversion: &Conversion<'_>, tally: &Tally, coverage: Option<Coverage>) {
        self.found.failed += tally.failed();
        if let values @ 1.. = tally.changed() {
            let table = conversion.planned.table.short_name();
            self.found.doubts.push(Doubt::StillWritten { table, values });
        }
        self.coverage.extend(coverage);
    }

    pub fn has_faults(&self) -> bool {
        !self.found.is_complete()
    }

    /// Fails if paging has missed rows. It counts those tables itself that `counts` lacks.
    pub async fn confirm(self, db: Db<'_>, counts: &RowCounts) -> Result<Verification, Error> {
        for coverage in &self.coverage {
            boxed(coverage.confirm(db, counts)).await?;
        }
        Ok(self.found)
    }
}

/// Reads every value, of which none should be left to change.
pub(super) async fn verify(
    run: &Run<'_>,
    db: Db<'_>,
    plan: &Plan<'_>,
) -> Result<Verification, Error> {
    verify_for_proof(run, db, plan).await?.confirm(db, &RowCounts::new()).await
}

/// Like [`verify`], and leaves the counting to the proof.
pub(crate) async fn verify_for_proof(
    run: &Run<'_>,
    db: Db<'_>,
    plan: &Plan<'_>,
) -> Result<Reading, Error> {
    let mut reading = Reading::start(plan);
    for conversion in Conversion::all(db, plan) {
        let (tally, coverage) = conversion.check(run, db).await?;
        reading.add(&conversion, &tally, coverage);
    }
    Ok(reading)
}

/// Changes the plan's values, and reads them all again.
pub(crate) async fn rewrite(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
) -> Result<Verification, Error> {
    rewrite_for_proof(run, db, job).await?.confirm(db, &RowCounts::new()).await
}

/// Like [`rewrite`], and leaves the counting to the proof.
pub(crate) async fn rewrite_for_proof(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
) -> Result<Reading, Error> {
    run.pace.set_alone(retrying!(db, instances::live(db))?.is_empty());
    let mut conversions = Conversion::all(db, job);
    for Conversion { planned, tasks } in &mut conversions {
        let early: Vec<_> = planned
            .columns
            .iter()
            .filter_map(|column| changes::early_task(job, &planned.table, column))
            .collect();
        write(run, db, job.pass(planned, &early, false)).await?;
        for (task, pin) in tasks {
            *pin = retrying!(db, pins::wanted(db, job, task.column))?;
        }
    }
    let doubts = boxed(unique::move_all(run, db, job, &mut conversions)).await?;
    for conversion in &conversions {
        let unpinned = conversion.tasks(|pin| pin.is_none());
        write(run, db, job.pass(conversion.planned, unpinned, true)).await?;
    }
    let mut reading = settle(run, db, job, &conversions).await?;
    reading.found.doubts.extend(doubts);
    Ok(reading)
}

/// Like [`rewrite_for_proof`], for values that were written after the first rewrite.
pub(crate) async fn rewrite_again(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
) -> Result<Reading, Error> {
    settle(run, db, job, &Conversion::all(db, job)).await
}

async fn write(run: &Run<'_>, db: Db<'_>, pass: Pass<'_>) -> Result<(), Error> {
    let (tally, outcome) = pass.run(run, db).await;
    tally.report_changes(run, &pass);
    outcome.map(drop)
}

/// Reads the tables, and rewrites what was missed, until one reading finds nothing.
async fn settle(
    run: &Run<'_>,
    db: Db<'_>,
    job: &Job<'_>,
    conversions: &[Conversion<'_>],
) -> Result<Reading, Error> {
    let mut reading = Reading::start(job);
    let mut unsettled: Vec<_> = conversions.iter().collect();
    for round in 1..=ROUNDS {
        let tables: Vec<_> = unsettled.iter().map(|conversion| &conversion.planned.table).collect();
        let open = writers::await_writers(run, db, &tables).await?;
        let is_last = round == ROUNDS || !open.is_empty();
        reading.found.doubts.extend(open);
        for conversion in std::mem::take(&mut unsettled) {
            let (tally, coverage) = conversion.check(run, db).await?;
            if tally.changed() == 0 || is_last {
                reading.add(conversion, &tally, coverage);
            } else {
                // After the switch, only a writer that bypasses dbcrypt can put an old value in a
                // pinned column.
                write(run, db, job.pass(conversion.planned, conversion.tasks(|_| true), false))
                    .await?;
                unsettled.push(conversion);
            }
        }
        if unsettled.is_empty() {
            break;
        }
    }
    Ok(reading)
}
