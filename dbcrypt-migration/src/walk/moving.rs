//! Moves a unique column in batches, in the order of its old values.
//!
//! A batch holds the pin, rewrites the rows up to a further mark, and commits them with that mark. So
//! each value has one form at any time, and a write can tell which. Writes wait for a batch, and so
//! a batch is brief, and gives way to every other lock.
//!
//! A mark on the primary key would be unsound, since equal values on its two sides would differ.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::{Cell, Db, Failure, Retry};
use dbcrypt_core::state;
use dbcrypt_core::state::catalog::{self, Pin};
use sea_orm::DbErr;

use super::page::Page;
use super::pass::{Pass, RunningPass, Writing};
use super::read_back::{self, Check};
use super::tally::Tally;
use super::write::Changes;
use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::pins::{self, Course};
use crate::report::{AtOnce, WAITING_WRITES};
use crate::run::{BatchSize, Run};

/// How long a batch waits for the open writes. New ones wait behind it meanwhile.
const PIN_WAIT: Duration = Duration::from_millis(200);
/// Batches grow while they hold the pin for less than this, and shrink if they take twice as long.
const BRIEF: Duration = Duration::from_millis(30);
/// With fewer rows, most of a batch's time is its commit.
const FEW_ROWS: u64 = 64;
/// The most rows that one statement names.
const PAGE_ROWS: u64 = 512;
/// How long other transactions may keep the mark from moving.
const PATIENCE: Duration = Duration::from_secs(60);
const LEAST_PAUSE: Duration = Duration::from_millis(10);

/// How far a column has got.
pub(crate) enum Moved {
    Wholly,
    /// The pin has not got there, for this reason.
    Partly(String),
    /// The rest needs one transaction.
    Not(AtOnce),
}

/// What a batch has found.
enum Step {
    /// It is to be committed.
    Written {
        tally: Tally,
        is_last: bool,
    },
    /// A value cannot be stored in the new form.
    Stuck(Tally),
    /// It is to be done again.
    Overtaken,
    Ended(Moved),
}

struct Mover<'a> {
    running: RunningPass<'a>,
    writing: Writing<'a>,
    column: &'a EncryptedColumn,
    course: &'a Course<'a>,
    /// About how many rows the next batch takes.
    stride: u64,
    size: BatchSize,
    check: Check,
    has_begun: bool,
    /// Since when the current batch has held the pin, and the first row of its latest page.
    held_since: Option<Instant>,
    row: Vec<Cell>,
}

impl Pass<'_> {
    /// Moves the column of the pass's one task. Returns the tally of what was committed, even if it then failed.
    pub async fn move_unique(
        mut self,
        run: &Run<'_>,
        course: &Course<'_>,
    ) -> (Tally, Result<Moved, Error>) {
        self.writing = self.writing.map(|writing| Writing { gives_way: true, ..writing });
        let (tally, started) = (Mutex::new(Tally::new(1)), Instant::now());
        let outcome = boxed(async {
            let (Some(writing), [task]) = (self.writing, &self.tasks[..]) else {
                return Err(Error::bad_request("only one column can be moved at a time"));
            };
            let running = self.start(run, run.db, &tally).await?;
            let is_told = writing.like_for_like && !writing.table.may_alter_values();
            let mut mover = Mover {
                size: run.pace.size(run.db, true, running.columns.len()),
                running,
                writing,
                column: task.column,
                course,
                stride: run.pace.most_rows().min(4 * FEW_ROWS),
                check: if is_told { Check::Schema } else { Check::Query },
                has_begun: false,
                held_since: None,
                row: Vec::new(),
            };
            mover.run().await
        })
        .await;
        run.report().rewrite_seconds += started.elapsed().as_secs_f64();
        (tally.into_inner().unwrap_or_else(PoisonError::into_inner), outcome)
    }
}

impl Mover<'_> {
    async fn run(&mut self) -> Result<Moved, Error> {
        let RunningPass { run, db, pass, .. } = self.running;
        let (mut retry, mut moved_at) = (Retry::default(), Instant::now());
        loop {
            run.check_stop()?;
            let started = Instant::now();
            let outcome = self.batch().await;
            let held = self.held_since.take().map(|since| since.elapsed());
            let error = match outcome {
                Ok(Step::Written { tally, is_last }) => {
                    let rows = self.running.add(tally);
                    if is_last {
                        return Ok(Moved::Wholly);
                    }
                    (retry, moved_at, self.has_begun) = (Retry::default(), Instant::now(), true);
                    self.adapt(held.unwrap_or_default());
                    run.pace.rest_after(started.elapsed(), db, (true, rows), started).await;
                    continue;
                }
                Ok(Step::Stuck(tally)) => {
                    return tally.report_stuck(run, db, pass).await.map(Moved::Partly);
                }
                Ok(Step::Ended(moved)) => return Ok(moved),
                Ok(Step::Overtaken) => None,
                Err(Error::Core(dbcrypt_core::Error::Database(error))) => Some(error),
                Err(error) => return Err(error),
            };
            if let Some(why) = self.reason_to_stop(error, &mut retry, moved_at).await? {
                return Ok(Moved::Partly(why));
            }
            if held.is_some() {
                self.stride = self.stride.div_ceil(4);
            }
            tokio::time::sleep(started.elapsed().clamp(LEAST_PAUSE, 2 * PIN_WAIT)).await;
        }
    }

    /// After a batch that has failed or, without an error, was overtaken.
    async fn reason_to_stop(
        &self,
        error: Option<DbErr>,
        retry: &mut Retry,
        moved_at: Instant,
    ) -> Result<Option<String>, Error> {
        let RunningPass { run, db, pass, .. } = self.running;
        Ok(match error.map(|error| (Failure::of(db, &error), error)) {
            Some((Failure::Rejected, error)) if self.stride == 1 && !self.row.is_empty() => {
                run.rejections.add(&pass.table.name, &self.row);
                let why = db.scrub(error).to_string();
                Some(self.running.rejection(&self.row, why).await?.to_string())
            }
            Some((Failure::Rejected, _)) if self.stride > 1 => None,
            None | Some((Failure::Locked | Failure::Overdue, _)) => (moved_at.elapsed() > PATIENCE).then(|| {
                format!("other transactions have been in the way for a minute. End them and run this again, or pass `--allow {WAITING_WRITES}`")
            }),
            Some((_, error)) => retry.after(db, error).await.map(|()| None)?,
        })
    }

    fn adapt(&mut self, held: Duration) {
        let stride = match held {
            _ if held < BRIEF || self.stride < FEW_ROWS => self.stride + self.stride.div_ceil(2),
            _ if held > 2 * BRIEF => (self.stride / 2).max(FEW_ROWS),
            _ => self.stride,
        };
        self.stride = stride.min(self.running.run.pace.most_rows());
    }

    async fn batch(&mut self) -> Result<Step, Error> {
        let RunningPass { run, db, .. } = self.running;
        let transaction = db.begin().await?;
        let outcome = self.step((&transaction).into()).await;
        if let Ok(Step::Written { .. }) = outcome {
            run.committing(db);
            transaction.commit().await?;
        } else {
            // If this fails, the transaction or the connection is gone, which rolls back too.
            let _ = transaction.rollback().await;
        }
        outcome
    }

    async fn step(&mut self, db: Db<'_>) -> Result<Step, Error> {
        let (&Course { from, to, ref values }, column) = (self.course, self.column);
        // No instance is starting while the state lock is held, and none has read a pin that it will put back.
        if !self.has_begun {
            state::lock(db).await?.commit().await?;
            if let Some(why) = pins::earlier_release(db, column).await? {
                return Ok(Step::Ended(Moved::Not(why)));
            }
        }
        let mut pins = Vec::new();
        for name in column.names() {
            pins.push(catalog::hold_pin(db, name, PIN_WAIT).await?);
        }
        self.held_since = Some(Instant::now());
        pins.dedup();
        let mark = match pins[..] {
            [Some(pin)] if pin == Pin::Fixed(to) => return Ok(Step::Ended(Moved::Wholly)),
            [Some(pin)] if pin == Pin::Fixed(from) && !self.has_begun => None,
            [Some(pin @ Pin::Moving { mark, .. })] if pin == (Pin::Moving { from, to, mark }) => {
                Some(mark)
            }
            _ => {
                // The pin may be another rotation's, which has closed this one's key.
                self.running.may_commit(db, self.writing, Check::Query, 0).await?;
                return Ok(Step::Ended(Moved::Not(AtOnce::Mixed)));
            }
        };
        db.marks().index_slice(db, values, mark).await?;
        let next = db.marks().next(db, values, mark, self.stride).await?;
        let keys = values.keys(db, (mark, next)).await?;
        let Some(tally) = self.rewrite(db, &keys).await? else { return Ok(Step::Overtaken) };
        if tally.counts.iter().any(|counts| counts.stuck > 0) {
            return Ok(Step::Stuck(tally));
        }
        let pin = next.map_or(Pin::Fixed(to), |mark| Pin::Moving { from, to, mark });
        for name in column.names() {
            catalog::set_pin(db, name, Some(pin)).await?;
        }
        if !self.running.may_commit(db, self.writing, self.check, tally.changed()).await? {
            self.check = Check::Query;
            return Ok(Step::Overtaken);
        }
        Ok(Step::Written { tally, is_last: next.is_none() })
    }

    /// Returns `None` if one of the rows is gone, since it may have another key now.
    async fn rewrite(
        &mut self,
        db: Db<'_>,
        mut keys: &[Vec<Cell>],
    ) -> Result<Option<Tally>, Error> {
        let (running, table, mut tally) = (&self.running, self.course.values.table, Tally::new(1));
        let most =
            (read_back::keys_per_statement(db, table) as u64).min(PAGE_ROWS).min(self.stride);
        while let [first, ..] = keys {
            self.row.clone_from(first);
            // The lists are filled up to a power of two, so that there are few statements to prepare.
            let (page_keys, rest) =
                keys.split_at(keys.len().min(1 << most.min(self.size.rows).ilog2()));
            let listed = page_keys.iter().cycle().take(page_keys.len().next_power_of_two());
            let mut sql = db.sql(format!("FROM {} WHERE ", table.source));
            table.match_keys(&mut sql, listed.map(Vec::as_slice));
            sql.push(&format!(" ORDER BY {}", table.key_list(|part| &part.sql)));
            sql.push(db.rewriting().row_lock(false));
            let page = Page::fetch(
                db,
                (table, &running.columns),
                sql,
                page_keys.len() as u64,
                self.size.value_limit(),
                &[],
            )
            .await?;
            if let Some(oversized) = page.oversized.as_ref().filter(|_| self.size.rows > 1) {
                self.size.adapt(oversized.length, Duration::ZERO);
                continue;
            }
            let (secrets, mut changes) =
                (running.secrets(&page).await?, Changes::new(table, None, self.check));
            let batch = running.judge((page, secrets), &self.size, Some(&mut changes)).await;
            if batch.tally.seen.rows != page_keys.len() as u64 {
                return Ok(None);
            }
            changes.write(db, running, self.writing).await?;
            self.size.adapt(batch.longest, Duration::ZERO);
            tally.add(batch.tally);
            keys = rest;
        }
        Ok(Some(tally))
    }
}
