//! One batch: read a page of rows, judge each value, write, commit.

use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::state::keys;

use super::pace::BatchSize;
use super::page::{Oversized, Page};
use super::write::Changes;
use super::{RunningPass, Tally, Verdict};
use crate::{Error, FaultCause};

pub(super) struct Batch {
    pub rows: u64,
    /// The key of the last row that was dealt with.
    pub last: Option<Vec<Cell>>,
    /// Whether the share has no rows beyond it.
    pub exhausted: bool,
    /// The longest value met, whether it was read or only announced.
    pub longest: u64,
    pub tally: Tally,
}

impl RunningPass<'_> {
    pub(super) async fn batch(
        &self,
        after: Option<&[Cell]>,
        until: Option<&[Cell]>,
        size: &BatchSize,
    ) -> Result<Batch, Error> {
        let transaction = if self.pass.writes && !self.db.is_transaction() {
            Some(self.db.begin().await?)
        } else {
            None
        };
        let db = transaction.as_ref().map_or(self.db, Db::from);
        if let Some(setting) = db.rewriting().lock_timeout().filter(|_| transaction.is_some()) {
            db.run(setting).await?;
        }
        let page = self.page(db, after, until, size).await?;
        let (batch, changes) = self.judge(page, size);
        if self.pass.writes && !changes.is_empty() {
            changes.write(db, self.pass, self.limits).await?;
            // After the write: a retirement closes the key and then waits for open writers.
            if let Some(key) = self.pass.key
                && !keys::is_open(db, key).await?
            {
                return Err(Error::refused(format!(
                    "stopped short of key {key}: another operation is retiring it. Nothing is lost; see `dbcrypt status`"
                )));
            }
        }
        if let Some(transaction) = transaction {
            transaction.commit().await?;
        }
        Ok(batch)
    }

    fn judge(&self, page: Page, size: &BatchSize) -> (Batch, Changes) {
        let work = &self.pass.work;
        let exhausted = (page.rows.len() as u64) < size.rows && page.oversized.is_none();
        let mut batch =
            Batch { rows: 0, last: None, exhausted, longest: 0, tally: Tally::new(work.len()) };
        let (mut changes, mut verdicts) = (Changes::default(), Vec::new());
        for row in page.rows {
            let (values, siblings) = row.cells.split_at(work.len());
            let mut siblings = siblings.iter();
            for (index, (work, value)) in work.iter().zip(values).enumerate() {
                batch.longest = batch.longest.max(value.size() as u64);
                let sibling = work.sibling.and_then(|_| siblings.next()).unwrap_or(&Cell::Null);
                let verdict =
                    if value.is_null() { Verdict::Skip } else { (work.visit)(value, sibling) };
                verdicts.push(self.count(index, &row.key, verdict, &mut batch.tally));
            }
            if self.pass.writes {
                changes.add(&row.key, &mut verdicts);
            }
            verdicts.clear();
            (batch.rows, batch.last) = (batch.rows + 1, Some(row.key));
        }
        match page.oversized {
            // The next batch starts at it, small enough to read it.
            Some(oversized) if size.rows > 1 => batch.longest = oversized.length,
            Some(Oversized { key, column, .. }) => {
                batch.tally.fault(column.min(work.len() - 1), &key, FaultCause::TooLarge, None);
                (batch.rows, batch.last) = (1, Some(key));
            }
            None => {}
        }
        (batch, changes)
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
                if self.pass.work[index].target.column.capacity.is_some_and(is_too_long) {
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
            Verdict::Skip => {}
            Verdict::Set(_) | Verdict::Null | Verdict::DeleteRow => counts.changed += 1,
            Verdict::Fault(cause, checksum) => tally.fault(index, key, cause, checksum),
        }
        verdict
    }
}
