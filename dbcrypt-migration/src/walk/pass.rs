//! One walk over one table, by any number of workers.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use dbcrypt_core::Checksum;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::{ByVersion, Cell, Column, Db, Failure, Limits, Retry, Row, Table};
use dbcrypt_core::state::operations::Lease;
use futures_util::future::join_all;

use super::batch::Shortcuts;
use super::confirm::{Coverage, RowCounts, out_of_order};
use super::ranges::{KeyRange, Ranges};
use super::tally::Tally;
use crate::plan::changes::{Task, Verdict};
use crate::plan::intent::Intent;
use crate::plan::{PlannedTable, Subject};
use crate::report::retrying;
use crate::run::{BatchSize, Run};
use crate::{Error, Phase};

/// Below this many rows, counting is cheap and statistics are unreliable.
const TRUSTED_ESTIMATE: u64 = 200_000;

/// Sees each row, and the verdict on each of the tasks' columns.
type RowObserver<'a> = &'a (dyn Fn(Row<'_>, &[Verdict]) + Send + Sync);

pub(crate) struct Pass<'a> {
    pub(super) table: &'a Table,
    pub tasks: Vec<&'a Task<'a>>,
    /// Further columns to read. They are the last cells of a row.
    extra: Vec<&'a Column>,
    pub(super) observer: Option<RowObserver<'a>>,
    /// Without it, verdicts are only counted, and no row is locked or skipped.
    pub(super) writing: Option<Writing<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Writing<'a> {
    pub table: &'a PlannedTable,
    pub lease: &'a Lease,
    /// The key being written under. A batch is rolled back if it has been closed.
    pub key: Option<Checksum>,
    /// Whether other processes may be doing the same pass.
    pub shared: bool,
    /// Whether each value replaces one of its own form and length, which the column has taken.
    pub like_for_like: bool,
    /// Whether other writers wait for its batches, which therefore must wait for none of them.
    pub gives_way: bool,
}

impl<'a> Pass<'a> {
    pub fn reading(table: &'a Table, tasks: impl IntoIterator<Item = &'a Task<'a>>) -> Self {
        Self {
            table,
            tasks: tasks.into_iter().collect(),
            extra: Vec::new(),
            observer: None,
            writing: None,
        }
    }

    pub fn observed(self, extra: &'a [Column], observer: RowObserver<'a>) -> Self {
        Self { extra: extra.iter().collect(), observer: Some(observer), ..self }
    }

    pub fn writing(
        (plan, lease): (&Subject<'_>, &'a Lease),
        table: &'a PlannedTable,
        tasks: impl IntoIterator<Item = &'a Task<'a>>,
        shared: bool,
    ) -> Self {
        let key = plan.write_key();
        let like_for_like = matches!(plan.intent, Intent::Rotate(_))
            && table
                .columns
                .iter()
                .all(|own| !own.entry.padding.is_some() && own.entry.index.is_none());
        let mut pass = Self::reading(&table.table, tasks);
        // A trigger can garble an encrypted column that the update does not set.
        if table.may_alter_values() {
            let others = table.columns.iter().map(|own| &own.column).chain(&table.bystanders);
            let is_task = |column: &Column| {
                pass.tasks.iter().any(|task| task.column.column.name == column.name)
            };
            pass.extra = others
                .filter(|column| column.readable && column.holds_values() && !is_task(column))
                .collect();
        }
        Self {
            writing: Some(Writing { table, lease, key, shared, like_for_like, gives_way: false }),
            ..pass
        }
    }

    /// The columns of a row's cells: the tasks', their siblings and owners, and the extra ones.
    pub(super) fn columns(&self) -> Vec<&'a Column> {
        let (own, siblings) = (
            self.tasks.iter().map(|task| &task.column.column),
            self.tasks.iter().flat_map(|task| task.sibling.into_iter().chain(task.owner)),
        );
        own.chain(siblings).chain(self.extra.iter().copied()).collect()
    }

    /// Returns the tally of what was committed, even if the pass then failed. A pass that reads also
    /// returns its coverage, for the caller to confirm.
    pub async fn run(&self, run: &Run<'_>, db: Db<'_>) -> (Tally, Result<Option<Coverage>, Error>) {
        let tally = Mutex::new(Tally::new(self.tasks.len()));
        let started = Instant::now();
        let outcome = boxed(self.walk(run, db, &tally)).await;
        if self.writing.is_some() {
            run.report().rewrite_seconds += started.elapsed().as_secs_f64();
        }
        (tally.into_inner().unwrap_or_else(PoisonError::into_inner), outcome)
    }

    /// Runs the pass, and confirms its coverage.
    pub async fn tally(&self, run: &Run<'_>, db: Db<'_>) -> Result<Tally, Error> {
        let (tally, outcome) = self.run(run, db).await;
        if let Some(coverage) = outcome? {
            boxed(coverage.confirm(db, &RowCounts::new())).await?;
        }
        Ok(tally)
    }

    pub(super) async fn start<'r>(
        &'r self,
        run: &'r Run<'r>,
        db: Db<'r>,
        tally: &'r Mutex<Tally>,
    ) -> Result<RunningPass<'r>, Error> {
        let total = match (run.is_watched(), self.table.estimated_rows) {
            (false, _) => None,
            (_, estimate @ TRUSTED_ESTIMATE..) => Some(estimate),
            _ => Some(retrying!(db, run.rough_count(db, self.table))?),
        };
        Ok(RunningPass {
            pass: self,
            columns: self.columns(),
            // Triggers have side effects, so do not try an update that may be rolled back.
            by_version: self
                .writing
                .filter(|writing| !writing.table.may_alter_values())
                .and_then(|_| db.rewriting().by_version(self.table)),
            run,
            db,
            limits: retrying!(db, db.server().limits(db))?,
            ranges: retrying!(db, Ranges::open(db, self, run.pace.range_rows()))?,
            tally,
            done: AtomicU64::new(0),
            total,
            large: tokio::sync::Mutex::new(()),
            judging: tokio::sync::Mutex::new(()),
        })
    }

    async fn walk(
        &self,
        run: &Run<'_>,
        db: Db<'_>,
        tally: &Mutex<Tally>,
    ) -> Result<Option<Coverage>, Error> {
        // The inspection lets a table without a key through only if it has no values.
        if self.tasks.is_empty() || self.table.key.is_empty() {
            return Ok(None);
        }
        let running = self.start(run, db, tally).await?;
        running.advance(0);
        let has_one_writer = self.writing.is_some() && db.is_embedded();
        let jobs = if db.is_transaction() || has_one_writer { 1 } else { run.pace.jobs };
        // Workers are never cancelled, so that each batch that commits is counted.
        join_all((0..jobs).map(|_| running.work())).await.into_iter().collect::<Result<(), _>>()?;
        if self.writing.is_some() {
            // A pass that reads always follows, and finds what this one skipped.
            return Ok(None);
        }
        let seen = tally.lock().unwrap_or_else(PoisonError::into_inner).seen;
        Ok(Some(Coverage { table: self.table.clone(), seen }))
    }
}

/// What the workers of one pass have in common.
pub(super) struct RunningPass<'a> {
    pub pass: &'a Pass<'a>,
    pub columns: Vec<&'a Column>,
    pub by_version: Option<ByVersion>,
    pub run: &'a Run<'a>,
    pub db: Db<'a>,
    pub limits: Limits,
    ranges: Ranges<'a>,
    tally: &'a Mutex<Tally>,
    done: AtomicU64,
    total: Option<u64>,
    /// Held for a row that is over the byte budget, so that only one is in memory.
    large: tokio::sync::Mutex<()>,
    /// Held while a page is judged. Without it, the workers would finish their pages together, and then
    /// all wait for the database.
    pub judging: tokio::sync::Mutex<()>,
}

impl RunningPass<'_> {
    pub fn writes(&self) -> bool {
        self.pass.writing.is_some()
    }

    async fn work(&self) -> Result<(), Error> {
        let mut size = self.run.pace.size(self.db, self.writes(), self.columns.len());
        let mut shortcuts = Shortcuts::default();
        let outcome = async {
            while let Some(range) = retrying!(self.db, self.ranges.claim())? {
                if self.cover(&range, &mut size, &mut shortcuts).await? {
                    retrying!(self.db, self.ranges.finish(&range))?;
                }
            }
            Ok(())
        };
        outcome.await.inspect_err(|_| self.ranges.abandon())
    }

    /// Returns `false` if it left off because another worker failed.
    async fn cover(
        &self,
        range: &KeyRange,
        size: &mut BatchSize,
        shortcuts: &mut Shortcuts,
    ) -> Result<bool, Error> {
        let (mut after, mut seen, mut retry): (Option<Vec<Cell>>, _, _) =
            (range.after.clone(), 0, Retry::default());
        while !self.ranges.is_abandoned() {
            self.run.check_stop()?;
            let started = Instant::now();
            let alone = if size.is_large() { Some(self.large.lock().await) } else { None };
            let batch = self.batch(after.as_deref(), range.until.as_deref(), size, shortcuts).await;
            drop(alone);
            let batch = match batch {
                Ok(Some(batch)) => batch,
                Ok(None) => {
                    size.shrink();
                    continue;
                }
                Err(Error::Core(dbcrypt_core::Error::Database(error))) => {
                    // A batch gives way to any lock, until it is down to one row, which waits.
                    let gave_way =
                        Failure::of(self.db, &error) == Failure::Locked && !self.waits(size);
                    if gave_way {
                        size.shrink()
                    } else {
                        retry.after(self.db, error).await?
                    }
                    continue;
                }
                Err(error) => return Err(error),
            };
            retry = Retry::default();
            size.adapt(batch.longest, batch.held);
            let rows = self.add(batch.tally);
            seen += rows;
            self.run.pace.rest(self.db, self.writes(), rows, started).await;
            if batch.exhausted {
                let skipped =
                    range.until.as_ref().map(|_| self.run.pace.range_rows().saturating_sub(seen));
                self.advance(skipped.unwrap_or(0));
                return Ok(true);
            }
            if batch.last.is_some() && batch.last == after {
                return Err(out_of_order(self.pass.table));
            }
            after = batch.last.or(after);
        }
        Ok(false)
    }

    /// A batch that holds no other row's lock cannot be part of a deadlock.
    pub fn waits(&self, size: &BatchSize) -> bool {
        size.rows == 1 || self.db.is_transaction() || self.db.is_embedded()
    }

    /// Counts a batch that has committed, and returns how many rows it has seen.
    pub fn add(&self, batch: Tally) -> u64 {
        let rows = batch.seen.rows;
        self.tally.lock().unwrap_or_else(PoisonError::into_inner).add(batch);
        self.advance(rows);
        rows
    }

    fn advance(&self, rows: u64) {
        let done = self.done.fetch_add(rows, Ordering::Relaxed) + rows;
        let phase = if self.writes() { Phase::Rewriting } else { Phase::Verifying };
        let total = self.total.map(|total| total.max(done));
        self.run.progress(phase, &self.pass.table.short_name().to_string(), done, total);
    }
}
