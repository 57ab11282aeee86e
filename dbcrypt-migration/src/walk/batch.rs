//! One batch: read a page of rows, judge each value, write, read back, commit.
//!
//! A batch never compares old values, so that no plaintext goes back to the server and no collation decides what
//! is equal. A rotation skips reading back where the schema shows that nothing can alter a value.
//!
//! On PostgreSQL a batch first tries without locks, and updates each row by its version. If a row has changed or
//! is locked, it rolls back and is done again with locks.

use std::time::{Duration, Instant};

use dbcrypt_core::database::{Cell, Db, Failure, Row};
use dbcrypt_core::state::keys;
use futures_util::future::{OptionFuture, join3};
use sea_orm::DbErr;

use super::page::{Oversized, Page};
use super::pass::{RunningPass, Writing};
use super::read_back::Check;
use super::tally::{Tally, name_row};
use super::write::{Changes, LARGE_ROW};
use crate::plan::changes::{Beside, Secrets, Task, Verdict, Wanted};
use crate::report::Obstacle;
use crate::run::{self, BatchSize};
use crate::{Error, FaultCause};

pub(super) struct Batch {
    /// The key of the last row that was dealt with.
    pub last: Option<Vec<Cell>>,
    /// Whether the range has no rows beyond it.
    pub exhausted: bool,
    /// The longest value met, whether it was read or only announced.
    pub longest: u64,
    /// How long its transaction was open, not counting the wait to begin.
    pub held: Duration,
    pub tally: Tally,
}

impl Batch {
    fn empty(columns: usize) -> Self {
        Self {
            last: None,
            exhausted: false,
            longest: 0,
            held: Duration::ZERO,
            tally: Tally::new(columns),
        }
    }

    /// Adds the page that follows.
    fn add(&mut self, next: Self) {
        self.last = next.last.or(self.last.take());
        (self.exhausted, self.longest) = (next.exhausted, self.longest.max(next.longest));
        self.tally.add(next.tally);
    }
}

/// What a worker may leave out of its next batch, going by how its earlier ones went.
#[derive(Default)]
pub(super) struct Shortcuts {
    /// For how many more batches it locks its rows, since another writer has got in the way.
    locking: u32,
    /// For how many more batches without locks another such collision counts as a sign of contention.
    wary: u32,
    /// Whether it has found that the table may alter values.
    reads_back: bool,
}

/// After judging this many rows, a worker lets the others hand the database its next statement.
const ROWS_PER_TURN: usize = 256;

/// After two collisions within this many batches, this many batches lock their rows.
const LOCKING_BATCHES: u32 = 16;

impl Shortcuts {
    /// Counts a batch, and returns whether earlier collisions make it lock its rows.
    fn next_must_lock(&mut self) -> bool {
        let must_lock = self.locking > 0;
        self.locking = self.locking.saturating_sub(1);
        must_lock
    }

    fn commit_without_locks(&mut self) {
        self.wary = self.wary.saturating_sub(1);
    }

    /// One collision alone says little: our own workers meet when the table's file has to grow.
    fn collide(&mut self) {
        self.locking = if self.wary > 0 { LOCKING_BATCHES } else { 1 };
        self.wary = LOCKING_BATCHES;
    }
}

impl RunningPass<'_> {
    /// A batch whose shortcut fails is rolled back, and done again without it. Returns `None` if the
    /// database rejects one of several rows, which only a smaller batch can single out.
    pub(super) async fn batch(
        &self,
        after: Option<&[Cell]>,
        until: Option<&[Cell]>,
        size: &BatchSize,
        shortcuts: &mut Shortcuts,
    ) -> Result<Option<Batch>, Error> {
        let Some(writing) = self.pass.writing else {
            let page = self.page(self.db, after, until, size, None).await?;
            let secrets = self.secrets(&page).await?;
            return Ok(Some(self.judge((page, secrets), size, None).await));
        };
        loop {
            let may_skip_locks = !shortcuts.next_must_lock()
                && !self.waits(size)
                && size.value_limit() <= LARGE_ROW as u64;
            let by_version = self.by_version.as_ref().filter(|_| may_skip_locks);
            let check = match () {
                () if shortcuts.reads_back || writing.table.may_alter_values() => Check::Query,
                () if writing.like_for_like => Check::Schema,
                // Ciphertext only. Plaintext may change on its way, in the server's encoding.
                () if by_version.is_some() && writing.key.is_some() => Check::InUpdate,
                () => Check::Query,
            };
            // Inside a caller's transaction this is a savepoint: the caller may commit after an error.
            let transaction = self.db.begin().await?;
            let begun = Instant::now();
            let changes = || Changes::new(self.pass.table, by_version, check);
            let mut batch = Batch::empty(self.pass.tasks.len());
            let db = Db::from(&transaction);
            let outcome =
                self.rewrite(db, writing, (after, until), size, changes, &mut batch).await;
            let (outcome, is_undone) = match outcome {
                Ok(true) => {
                    if batch.tally.changed() > 0 {
                        self.run.committing(self.db);
                    }
                    (transaction.commit().await.map(|()| true).map_err(Error::from), true)
                }
                // If this fails, the transaction or the connection is gone, which rolls back too.
                outcome => (outcome, transaction.rollback().await.is_ok()),
            };
            let error = match outcome {
                Ok(true) => {
                    if by_version.is_some() {
                        shortcuts.commit_without_locks();
                    }
                    return Ok(Some(Batch { held: begun.elapsed(), ..batch }));
                }
                Ok(false) => {
                    shortcuts.reads_back = true;
                    continue;
                }
                Err(error) => error,
            };
            // If the failure also ended the caller's transaction, there can be no retry.
            let rejection = error
                .as_database()
                .filter(|error| Failure::of(self.db, error) == Failure::Rejected)
                .filter(|_| is_undone || !self.db.is_transaction());
            match rejection.zip(batch.last) {
                Some(_) if size.rows > 1 => return Ok(None),
                Some((why, key)) => self.reject(&key, why).await?,
                None if by_version.is_some() => shortcuts.collide(),
                None => return Err(error),
            }
        }
    }

    /// Marks a row that the database will not update, so that the next attempt passes over it. In a
    /// pass that is one transaction, that is an error.
    async fn reject(&self, key: &[Cell], error: &DbErr) -> Result<(), Error> {
        const NOTED: usize = 5;
        self.run.rejections.add(&self.pass.table.name, key);
        let why = self.db.scrub(error.clone()).to_string();
        let is_news = {
            let report = self.run.report();
            let known = || report.obstacles.iter().filter(|known| known.code == "rejected");
            known().count() < NOTED && known().all(|known| known.fields["why"] != why)
        };
        if !is_news && !self.db.is_transaction() {
            return Ok(());
        }
        let obstacle = self.rejection(key, why).await?;
        if self.db.is_transaction() {
            return Err(obstacle.into());
        }
        self.run.warn(obstacle.report(true));
        Ok(())
    }

    pub(super) async fn rejection(&self, key: &[Cell], why: String) -> Result<Obstacle, Error> {
        let (table, row) = (self.pass.table, name_row(self.db, self.pass.table, key).await?);
        Ok(Obstacle::Rejected { table: table.short_name(), row, why })
    }

    /// Adds the pages that it reads to `whole`. Returns `false` if the rows were not read back, and
    /// have to be. Each page is judged while the database reads the next, and writes the one before.
    async fn rewrite<'v>(
        &self,
        db: Db<'_>,
        writing: Writing<'_>,
        (after, until): (Option<&[Cell]>, Option<&[Cell]>),
        size: &BatchSize,
        no_changes: impl Fn() -> Changes<'v>,
        whole: &mut Batch,
    ) -> Result<bool, Error> {
        let mut pending = no_changes();
        let (by_version, check) = (pending.by_version, pending.check);
        let timeout = db.rewriting().lock_timeout().filter(|_| !self.db.is_transaction());
        let timeout = by_version.map(|by| by.settings).or(timeout);
        let settings: Vec<_> = timeout.into_iter().chain(db.rewriting().silence()).collect();
        if !settings.is_empty() {
            db.run(&settings.join("; ")).await?;
        }
        let (mut has_written, mut pages_left) =
            (false, self.run.pace.pages_per_batch(self.db, size));
        let mut next = Some(self.page(db, after, until, size, by_version).await?);
        while let Some(page) = next {
            pages_left -= 1;
            let is_full = page.rows.len() as u64 == size.rows;
            let last = page
                .rows
                .iter()
                .next_back()
                .filter(|_| is_full && pages_left > 0)
                .map(|row| row.key.to_vec());
            let secrets = self.secrets(&page).await?;
            let earlier = std::mem::replace(&mut pending, no_changes());
            let (read, written, batch) = join3(
                OptionFuture::from(
                    last.as_deref().map(|last| self.page(db, Some(last), until, size, by_version)),
                ),
                earlier.write(db, self, writing),
                self.judge((page, secrets), size, Some(&mut pending)),
            )
            .await;
            has_written |= !pending.is_empty();
            written?;
            whole.add(batch);
            next = read.transpose()?;
        }
        if !has_written {
            return Ok(true);
        }
        pending.write(db, self, writing).await?;
        self.may_commit(db, writing, check, whole.tally.changed()).await
    }

    /// The last step of a batch that has written. Returns `false` if its rows have to be read back.
    pub(super) async fn may_commit(
        &self,
        db: Db<'_>,
        writing: Writing<'_>,
        check: Check,
        changed: u64,
    ) -> Result<bool, Error> {
        if check != Check::Query && !db.rewriting().stores_as_told(db, self.pass.table).await? {
            return Ok(false);
        }
        // These come after the write. Another operation ends the lease or closes the key, and then
        // waits for open writers, so either it sees this batch or this batch sees it.
        run::check_lease(db, writing.lease).await?;
        if let Some(key) = writing.key
            && !keys::is_open(db, key).await?
        {
            return Err(Obstacle::KeyClosed { key }.into());
        }
        self.run.spend(changed)?;
        Ok(true)
    }

    /// Each task, with its value, its sibling and its owner among a row's cells.
    fn cells<'r>(
        &'r self,
        cells: &'r [Cell],
    ) -> impl Iterator<Item = (&'r Task<'r>, [&'r Cell; 3])> {
        let (values, others) = cells.split_at(self.pass.tasks.len());
        let mut others = others.iter();
        self.pass.tasks.iter().zip(values).map(move |(task, value)| {
            let [sibling, owner] = [task.sibling, task.owner]
                .map(|asked| asked.and_then(|_| others.next()).unwrap_or(&Cell::Null));
            (*task, [value, sibling, owner])
        })
    }

    pub(super) async fn secrets(&self, page: &Page) -> Result<Secrets, Error> {
        let mut wanted = Wanted::default();
        if self.pass.tasks.iter().any(|task| task.needs.is_some()) {
            for (task, [value, _, owner]) in page.rows.iter().flat_map(|row| self.cells(row.cells))
            {
                wanted.add(task, value, owner);
            }
        }
        wanted.fetch(self.writes()).await
    }

    pub(super) async fn judge(
        &self,
        (page, secrets): (Page, Secrets),
        size: &BatchSize,
        mut changes: Option<&mut Changes<'_>>,
    ) -> Batch {
        let _turn = self.judging.lock().await;
        let tasks = &self.pass.tasks;
        let exhausted = (page.rows.len() as u64) < size.rows && page.oversized.is_none();
        let mut batch = Batch { exhausted, ..Batch::empty(tasks.len()) };
        batch.tally.see(page.rows.len() as u64);
        batch.last = page.rows.iter().next_back().map(|row| row.key.to_vec());
        let (mut verdicts, has_rejections) = (Vec::new(), !self.run.rejections.is_empty());
        for (number, Row { key, cells }) in page.rows.iter().enumerate() {
            if number % ROWS_PER_TURN == ROWS_PER_TURN - 1 {
                tokio::task::yield_now().await;
            }
            let (cells, version) = cells.split_at(self.columns.len());
            let row = Row { key, cells };
            batch.longest =
                row.cells.iter().map(|cell| cell.size() as u64).fold(batch.longest, u64::max);
            let is_rejected = has_rejections && self.run.rejections.has(&self.pass.table.name, key);
            for (index, (task, [value, sibling, owner])) in self.cells(row.cells).enumerate() {
                let visit = || (task.visit)(value, Beside { sibling, owner, secrets: &secrets });
                let verdict = match if value.is_null() { Verdict::Skip } else { visit() } {
                    Verdict::Set(_) | Verdict::Null | Verdict::DeleteRow if is_rejected => {
                        Verdict::Fault(FaultCause::Rejected, None)
                    }
                    verdict => verdict,
                };
                verdicts.push(self.count(index, key, verdict, &mut batch.tally));
            }
            if let Some(observer) = self.pass.observer {
                observer(row, &verdicts);
            }
            if let Some(changes) = &mut changes {
                changes.add(row, version, &mut verdicts);
            }
            verdicts.clear();
        }
        match page.oversized {
            // The next batch starts at this row, and is small enough to read it.
            Some(oversized) if size.rows > 1 => batch.longest = oversized.length,
            Some(Oversized { key, column, .. }) => {
                batch.tally.fault(column.min(tasks.len() - 1), &key, FaultCause::TooLarge, None);
                batch.tally.see(1);
                batch.last = Some(key);
            }
            None => {}
        }
        batch
    }

    /// Counts a verdict, and withdraws a new value that the server would refuse or cut.
    fn count(&self, index: usize, key: &[Cell], verdict: Verdict, tally: &mut Tally) -> Verdict {
        let counts = &mut tally.counts[index];
        let verdict = match verdict {
            Verdict::Set(cell) => {
                let size = cell.size() as u64;
                counts.longest = counts.longest.max(size);
                // Capacity is in characters, so text that is over it in bytes may still fit.
                let is_too_long = |capacity: u64| match &cell {
                    Cell::Text(text) => size > capacity && text.chars().count() as u64 > capacity,
                    _ => size > capacity,
                };
                if self.pass.tasks[index].column.column.capacity.is_some_and(is_too_long) {
                    Verdict::Fault(FaultCause::TooLong, None)
                } else if size > self.limits.statement_bytes {
                    Verdict::Fault(FaultCause::OverPacket, None)
                } else {
                    Verdict::Set(cell)
                }
            }
            verdict => verdict,
        };
        match verdict {
            Verdict::Good => counts.good += 1,
            Verdict::Erased => counts.erased += 1,
            Verdict::Skip => {}
            Verdict::Set(_) | Verdict::Null | Verdict::DeleteRow => counts.changed += 1,
            Verdict::Fault(cause, checksum) => tally.fault(index, key, cause, checksum),
        }
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::Shortcuts;

    #[test]
    fn only_a_second_collision_soon_after_the_first_makes_many_batches_lock() {
        let mut shortcuts = Shortcuts::default();
        let mut locking_after = |clean_batches: u32| {
            (0..clean_batches).for_each(|_| shortcuts.commit_without_locks());
            shortcuts.collide();
            (0..100).take_while(|_| shortcuts.next_must_lock()).count()
        };
        assert_eq!([0, 15, 0, 16].map(&mut locking_after), [1, 16, 16, 1]);
    }
}
