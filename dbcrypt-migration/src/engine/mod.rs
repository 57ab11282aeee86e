//! The one bulk engine. It walks a table in key order, shows each value to a visitor, and writes
//! what the visitor returns.
//!
//! A batch locks its rows, rewrites them and commits. So a concurrent write is either seen or
//! comes afterwards, and a killed run leaves whole batches behind.

mod batch;
mod converge;
mod pace;
mod page;
mod ranges;
mod tally;
mod write;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use dbcrypt_core::Checksum;
use dbcrypt_core::database::{Cell, Db, Failure, Retry};
use dbcrypt_core::database::{Column, Limits, Table};
use futures_util::future::join_all;

pub(crate) use converge::{Conversion, await_writers, converge};
pub(crate) use pace::Pace;
pub(crate) use tally::Tally;

use crate::columns::EncryptedColumn;
use crate::error::retrying;
use crate::run::Run;
use crate::{Error, FaultCause, Phase};
use pace::BatchSize;
use ranges::{KeyRange, Ranges};

/// Below this many rows, counting is cheap and statistics are unreliable.
const TRUSTED_ESTIMATE: u64 = 200_000;

/// What is to become of one value.
pub(crate) enum Verdict {
    /// It is as it should be.
    Good,
    /// It is none of this operation's business.
    Skip,
    Set(Cell),
    Null,
    DeleteRow,
    Fault(FaultCause, Option<Checksum>),
}

/// Judges a value that is not NULL. It also gets the cell of [`Task::sibling`], or NULL.
pub(crate) type Visitor<'a> = Box<dyn Fn(&Cell, &Cell) -> Verdict + Send + Sync + 'a>;

/// One column's part in a pass.
pub(crate) struct Task<'a> {
    pub target: &'a EncryptedColumn,
    pub visit: Visitor<'a>,
    /// SQL that holds for every value that may need writing, so that a rerun skips the rest.
    pub candidates: Option<String>,
    /// Another column that the visitor needs to see.
    pub sibling: Option<&'a Column>,
}

/// One walk over one table.
pub(crate) struct Pass<'a> {
    pub table: &'a Table,
    pub work: Vec<&'a Task<'a>>,
    /// If not, verdicts are only counted, and no row is locked or skipped.
    pub writes: bool,
    /// The key being written under. A batch is rolled back if it has been closed.
    pub key: Option<Checksum>,
    /// Whether other processes may be doing the same pass.
    pub shared: bool,
}

impl<'a> Pass<'a> {
    pub fn reading(table: &'a Table, work: impl IntoIterator<Item = &'a Task<'a>>) -> Self {
        Self { table, work: work.into_iter().collect(), writes: false, key: None, shared: false }
    }

    /// Returns the tally of what was committed, even if the pass then failed.
    pub async fn run(&self, run: &Run<'_>, db: Db<'_>) -> (Tally, Result<(), Error>) {
        let tally = Mutex::new(Tally::new(self.work.len()));
        let started = Instant::now();
        let outcome = Box::pin(self.walk(run, db, &tally)).await;
        if self.writes {
            run.report().rewrite_seconds += started.elapsed().as_secs_f64();
        }
        (tally.into_inner().unwrap_or_else(PoisonError::into_inner), outcome)
    }

    pub async fn tally(&self, run: &Run<'_>, db: Db<'_>) -> Result<Tally, Error> {
        let (tally, outcome) = self.run(run, db).await;
        outcome.map(|()| tally)
    }

    async fn walk(&self, run: &Run<'_>, db: Db<'_>, tally: &Mutex<Tally>) -> Result<(), Error> {
        if self.work.is_empty() {
            return Ok(());
        }
        let total = match (&run.settings.observer, self.table.estimated_rows) {
            (None, _) => None,
            (_, estimate @ TRUSTED_ESTIMATE..) => Some(estimate),
            _ => Some(retrying!(
                db,
                db.number(format!("SELECT count(*) FROM {}", self.table.source))
            )?),
        };
        let walk = RunningPass {
            pass: self,
            run,
            db,
            limits: retrying!(db, db.server().limits(db))?,
            ranges: retrying!(db, Ranges::open(db, self, run.pace.range_rows()))?,
            tally,
            done: AtomicU64::new(0),
            total,
            large: tokio::sync::Mutex::new(()),
        };
        walk.advance(0);
        let has_one_writer = self.writes && db.is_embedded();
        let jobs = if db.is_transaction() || has_one_writer { 1 } else { run.pace.jobs };
        // Workers are never cancelled, so that each batch that commits is counted.
        join_all((0..jobs).map(|_| walk.work())).await.into_iter().collect()
    }
}

/// What the workers of one pass have in common.
struct RunningPass<'a> {
    pass: &'a Pass<'a>,
    run: &'a Run<'a>,
    db: Db<'a>,
    limits: Limits,
    ranges: Ranges<'a>,
    tally: &'a Mutex<Tally>,
    done: AtomicU64,
    total: Option<u64>,
    /// Held for a row that is over the byte budget, so that only one is in memory.
    large: tokio::sync::Mutex<()>,
}

impl RunningPass<'_> {
    async fn work(&self) -> Result<(), Error> {
        let mut size = self.run.pace.size(self.pass.writes, self.pass.work.len());
        let outcome = async {
            while let Some(share) = retrying!(self.db, self.ranges.claim())? {
                if self.cover(&share, &mut size).await? {
                    retrying!(self.db, self.ranges.finish(&share))?;
                }
            }
            Ok(())
        };
        outcome.await.inspect_err(|_| self.ranges.abandon())
    }

    /// Returns `false` if it left off because another worker failed.
    async fn cover(&self, share: &KeyRange, size: &mut BatchSize) -> Result<bool, Error> {
        let (mut after, mut seen, mut retry) = (share.after.clone(), 0, Retry::default());
        while !self.ranges.is_abandoned() {
            self.run.check_stop()?;
            let started = Instant::now();
            let alone = if size.is_large() { Some(self.large.lock().await) } else { None };
            let batch = self.batch(after.as_deref(), share.until.as_deref(), size).await;
            drop(alone);
            let batch = match batch {
                Ok(batch) => batch,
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
            size.adapt(batch.longest);
            self.tally.lock().unwrap_or_else(PoisonError::into_inner).add(batch.tally);
            seen += batch.rows;
            self.advance(batch.rows);
            self.run.pace.rest(self.db, self.pass.writes, batch.rows, started).await;
            after = batch.last.or(after);
            if batch.exhausted {
                let skipped = if share.until.is_some() {
                    self.run.pace.range_rows().saturating_sub(seen)
                } else {
                    0
                };
                self.advance(skipped);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A batch that holds no other row's lock cannot be part of a deadlock.
    fn waits(&self, size: &BatchSize) -> bool {
        size.rows == 1 || self.db.is_transaction() || self.db.is_embedded()
    }

    fn advance(&self, rows: u64) {
        let done = self.done.fetch_add(rows, Ordering::Relaxed) + rows;
        let phase = if self.pass.writes { Phase::Rewriting } else { Phase::Verifying };
        self.run.progress(
            phase,
            &self.pass.table.short_name().to_string(),
            done,
            self.total.map(|total| total.max(done)),
        );
    }
}
