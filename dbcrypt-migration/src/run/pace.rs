//! How large a batch is, and how long to rest after one.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use dbcrypt_core::MAX_VALUE_BYTES;
use dbcrypt_core::cipher::envelope::MAX_OVERHEAD;
use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::database::Db;

use super::Settings;
use crate::Error;

const DEFAULT_BATCH: u32 = 5000;
const DEFAULT_JOBS: u32 = 2;
const MAX_JOBS: u32 = 256;
const BATCHES_PER_RANGE: u64 = 16;
/// The most bytes of values that one batch reads, unless it is a single row.
const BATCH_BYTES: u64 = 2 << 20;
/// The first batch has room for values this long. With less, a wide table's first page is read in vain.
const USUAL_VALUE: u64 = 128;
const PAGES_WHEN_ALONE: u32 = 8;
const READS_PER_WRITE: u64 = 10;
/// Under a rate limit, work comes in this many even batches a second.
const BATCHES_PER_SECOND: u64 = 50;
/// A writer that finds SQLite locked looks again after 1 ms, and then after 3 and 8. So under a rate
/// limit batches are brief, and come this often, as long as they are over by about the first look.
const BRIEF_BATCHES_PER_SECOND: u64 = 200;
const BRIEF: Duration = Duration::from_micros(1500);
/// With fewer rows, nearly all of a batch's time is its commit.
const BRIEF_ROWS: u64 = 25;
/// The first number is how many brief batches in a row may overrun. The second is how many batches then
/// have the usual size.
const SLOW_BATCHES: u32 = 8;
const USUAL_BATCHES: u32 = 500;
/// The pace catches up on a timer that is late by this much, and not on a longer delay.
const OVERSLEEP: Duration = Duration::from_millis(2);
/// The longest value that is read: the limit, encrypted, with room for a foreign format's wrapping.
const LONGEST: u64 = Storage::Text.stored_len(MAX_VALUE_BYTES + MAX_OVERHEAD) as u64 + 4096;

pub(crate) struct Pace {
    batch: u64,
    rate: Option<u64>,
    /// Whether neither of those two was set.
    is_default: bool,
    pub jobs: u32,
    /// Whether the rate limit gives way in a long transaction, which the application's writes wait for.
    hurries_transactions: bool,
    /// When the rows done so far are paid for.
    due: Mutex<Instant>,
    /// Whether there is no sign of another writer.
    alone: AtomicBool,
}

impl Pace {
    pub fn new(settings: &Settings) -> Result<Self, Error> {
        let jobs = settings.jobs.unwrap_or(DEFAULT_JOBS);
        if settings.batch_size == Some(0)
            || settings.rate_limit == Some(0)
            || !(1..=MAX_JOBS).contains(&jobs)
        {
            return Err(Error::bad_request(format!(
                "batch size, rate limit and jobs must be at least 1, and jobs at most {MAX_JOBS}"
            )));
        }
        Ok(Self {
            batch: settings.batch_size.unwrap_or(DEFAULT_BATCH).into(),
            rate: settings.rate_limit.map(Into::into),
            is_default: settings.batch_size.is_none() && settings.rate_limit.is_none(),
            jobs,
            hurries_transactions: settings.is_unattended,
            due: Mutex::new(Instant::now()),
            alone: AtomicBool::new(false),
        })
    }

    pub fn set_alone(&self, alone: bool) {
        self.alone.store(alone, Ordering::Relaxed);
    }

    pub(crate) fn range_rows(&self) -> u64 {
        self.batch * BATCHES_PER_RANGE
    }

    fn rate(&self, writes: bool) -> Option<u64> {
        self.rate.map(|rate| if writes { rate } else { rate * READS_PER_WRITE })
    }

    /// The most rows of a batch that writes.
    pub(crate) fn most_rows(&self) -> u64 {
        Ceiling::new(self.batch, self.rate, false).rows()
    }

    pub(crate) fn size(&self, db: Db<'_>, writes: bool, columns: usize) -> BatchSize {
        let ceiling = Ceiling::new(self.batch, self.rate(writes), holds_up_writers(db, writes));
        let budget = BATCH_BYTES / columns.max(1) as u64;
        let mut size = BatchSize { rows: 0, ceiling, budget, longest: 0 };
        size.set(budget / USUAL_VALUE);
        size
    }

    /// Each commit on SQLite syncs the disk several times. While nobody is waiting, a batch of the
    /// default size takes in several pages.
    pub(crate) fn pages_per_batch(&self, db: Db<'_>, size: &BatchSize) -> u32 {
        let is_unhindered =
            self.is_default && db.is_embedded() && self.alone.load(Ordering::Relaxed);
        if is_unhindered && size.rows > 1 { PAGES_WHEN_ALONE } else { 1 }
    }

    pub(crate) async fn rest(&self, db: Db<'_>, writes: bool, rows: u64, started: Instant) {
        let held = if holds_up_writers(db, writes) { started.elapsed() } else { Duration::ZERO };
        self.rest_after(held, db, (writes, rows), started).await;
    }

    /// After a batch that has held up other writers for this long. They get a share of the time, which
    /// on SQLite they need to notice that the lock is free.
    pub(crate) async fn rest_after(
        &self,
        held: Duration,
        db: Db<'_>,
        (writes, rows): (bool, u64),
        started: Instant,
    ) {
        let mut until =
            Instant::now() + held / if self.alone.load(Ordering::Relaxed) { 8 } else { 1 };
        if let Some(rate) =
            self.rate(writes).filter(|_| !(self.hurries_transactions && db.is_transaction()))
        {
            let mut due = self.due.lock().unwrap_or_else(PoisonError::into_inner);
            let earliest = started.checked_sub(OVERSLEEP).unwrap_or(started);
            *due = earliest.max(*due) + Duration::from_secs_f64(rows as f64 / rate as f64);
            until = until.max(*due);
        }
        if until > Instant::now() {
            tokio::time::sleep_until(until.into()).await;
        }
    }
}

/// Whether every other writer waits for a batch, and gets its turn when that ends.
fn holds_up_writers(db: Db<'_>, writes: bool) -> bool {
    writes && db.is_embedded() && !db.is_transaction()
}

/// The most rows that the next batch may have.
struct Ceiling {
    usual: u64,
    brief: u64,
    /// Counts the batches since the last brief one, to tell when to try again.
    slow: u32,
}

impl Ceiling {
    fn new(batch: u64, rate: Option<u64>, holds_up_writers: bool) -> Self {
        let usual = rate.map_or(batch, |rate| (rate / BATCHES_PER_SECOND).clamp(1, batch));
        let brief = rate
            .filter(|_| holds_up_writers)
            .map_or(usual, |rate| (rate / BRIEF_BATCHES_PER_SECOND).max(BRIEF_ROWS).min(usual));
        Self { usual, brief, slow: 0 }
    }

    fn rows(&self) -> u64 {
        if self.slow < SLOW_BATCHES { self.brief } else { self.usual }
    }

    fn record(&mut self, held: Duration) {
        self.slow =
            if held <= BRIEF { 0 } else { (self.slow + 1) % (SLOW_BATCHES + USUAL_BATCHES) };
    }
}

/// One worker's batch size. It follows the size of the values and the contention for rows.
pub(crate) struct BatchSize {
    pub rows: u64,
    ceiling: Ceiling,
    /// Bytes per column.
    budget: u64,
    longest: u64,
}

impl BatchSize {
    /// The longest value that a batch of this size may read.
    pub fn value_limit(&self) -> u64 {
        if self.rows == 1 { LONGEST } else { self.budget / self.rows }
    }

    pub fn is_large(&self) -> bool {
        self.longest > self.budget
    }

    pub fn shrink(&mut self) {
        self.set(self.rows / 4);
    }

    pub fn adapt(&mut self, longest: u64, held: Duration) {
        self.longest = longest;
        self.ceiling.record(held);
        self.set((self.rows * 2).min(self.budget / longest.max(1)));
    }

    /// Powers of two, so that there are few distinct statements to prepare.
    fn set(&mut self, rows: u64) {
        let most = self.ceiling.rows();
        self.rows = if rows >= most { most } else { 1 << rows.max(1).ilog2() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size of each of `count` batches that all take `held`.
    fn sizes(ceiling: &mut Ceiling, count: usize, held: Duration) -> Vec<u64> {
        let next = || {
            let rows = ceiling.rows();
            ceiling.record(held);
            Some(rows)
        };
        std::iter::from_fn(next).take(count).collect()
    }

    #[test]
    fn brief_batches_end_when_they_overrun_and_are_tried_again() {
        let mut ceiling = Ceiling::new(5000, Some(20_000), true);
        assert_eq!(sizes(&mut ceiling, 20, BRIEF), [100; 20]);
        let expected = [vec![100; 8], vec![400; 500], vec![100; 8], vec![400; 1]].concat();
        assert_eq!(sizes(&mut ceiling, expected.len(), BRIEF * 2), expected);
        assert_eq!(sizes(&mut ceiling, 2, BRIEF), [400, 100]);
    }

    #[test]
    fn batches_are_brief_only_where_a_limited_run_holds_up_writers() {
        let rows = |rate, holds_up_writers| Ceiling::new(5000, rate, holds_up_writers).rows();
        assert_eq!([rows(None, true), rows(Some(20_000), false)], [5000, 400]);
        assert_eq!(
            [rows(Some(2000), true), rows(Some(500), true), rows(Some(1), true)],
            [25, 10, 1]
        );
    }
}
