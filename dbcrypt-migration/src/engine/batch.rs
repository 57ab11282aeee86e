//! One batch: read a page of rows, judge each value, write, commit.

use dbcrypt_core::dialect::{Column, Row};
use dbcrypt_core::sql::{Cell, CellType, Db, Sql};
use dbcrypt_core::state::keys;
use sea_orm::{DbErr, QueryResult};

use super::pace::Stride;
use super::shares::push_range;
use super::write::Changes;
use super::{Tally, Verdict, Walk};
use crate::{Error, FaultCause};

/// An oversized value is announced as its column's index times this, plus its length.
const COLUMN_FACTOR: u64 = 10_000_000_000;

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

impl Walk<'_> {
    pub(super) async fn batch(
        &self,
        after: Option<&[Cell]>,
        until: Option<&[Cell]>,
        stride: &Stride,
    ) -> Result<Batch, Error> {
        let transaction = if self.pass.writes && !self.db.is_transaction() {
            Some(self.db.begin().await?)
        } else {
            None
        };
        let db = transaction.as_ref().map_or(self.db, Db::from);
        if let Some(setting) = db.dialect().lock_timeout().filter(|_| transaction.is_some()) {
            db.run(setting).await?;
        }
        let page = db.fetch(self.select(after, until, stride)).await?;
        let (batch, changes) = self.judge(page, stride)?;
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

    /// The columns after the key: one for each piece of work, then the siblings.
    fn columns(&self) -> impl Iterator<Item = &Column> {
        let work = &self.pass.work;
        work.iter()
            .map(|work| &work.target.column)
            .chain(work.iter().filter_map(|work| work.sibling))
    }

    /// A value over the stride's limit stays on the server, which bounds the page in bytes.
    fn select(&self, after: Option<&[Cell]>, until: Option<&[Cell]>, stride: &Stride) -> Sql {
        let (dialect, table, limit) = (self.db.dialect(), self.pass.table, stride.value_limit());
        let mut sql = self.db.sql(format!("SELECT {}", table.key_list(|part| &part.select)));
        let mut oversized = String::new();
        for (index, column) in self.columns().enumerate() {
            let length = dialect.length(column);
            sql.push(&format!(
                ", CASE WHEN {length} <= {limit} THEN {} END",
                dialect.value(column)
            ));
            oversized +=
                &format!(" WHEN {length} > {limit} THEN {index} * {COLUMN_FACTOR} + {length}");
        }
        sql.push(&format!(", CASE{oversized} END FROM {}", table.source));
        push_range(&mut sql, dialect, table, after, until);
        let candidates: Option<Vec<_>> =
            self.pass.work.iter().map(|work| work.candidates.as_deref()).collect();
        if let Some(candidates) = candidates.filter(|_| self.pass.writes) {
            sql.push(&format!(" AND (({}))", candidates.join(") OR (")));
        }
        sql.push(&format!(" ORDER BY {} LIMIT {}", table.key_list(|part| &part.sql), stride.rows));
        if self.pass.writes {
            sql.push(dialect.row_lock(self.waits(stride)));
        }
        sql
    }

    fn judge(&self, page: Vec<QueryResult>, stride: &Stride) -> Result<(Batch, Changes), DbErr> {
        let work = &self.pass.work;
        let cell_types: Vec<_> = self.columns().map(Column::cell_type).collect();
        let exhausted = (page.len() as u64) < stride.rows;
        let mut batch =
            Batch { rows: 0, last: None, exhausted, longest: 0, tally: Tally::new(work.len()) };
        let mut changes = Changes::default();
        let mut row = Row { key: Vec::new(), cells: Vec::new() };
        let mut verdicts = Vec::new();
        for result in page {
            let oversized = result
                .try_get_by_index::<Option<i64>>(self.pass.table.key.len() + cell_types.len())?;
            let oversized = oversized.map(i64::unsigned_abs);
            if let Some(announced) = oversized.filter(|_| stride.rows > 1) {
                // The next batch starts here, small enough to read it.
                (batch.longest, batch.exhausted) = (announced % COLUMN_FACTOR, false);
                break;
            }
            self.decode(result, &cell_types, &mut row)?;
            if let Some(announced) = oversized {
                let column = ((announced / COLUMN_FACTOR) as usize).min(work.len() - 1);
                batch.tally.fault(column, &row.key, FaultCause::TooLarge, None);
            } else {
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
            }
            batch.rows += 1;
        }
        batch.last = (batch.rows > 0).then_some(row.key);
        Ok((batch, changes))
    }

    /// Takes the driver's row by value, to free its copy of large values early.
    fn decode(
        &self,
        result: QueryResult,
        cell_types: &[CellType],
        row: &mut Row,
    ) -> Result<(), DbErr> {
        row.key.clear();
        row.cells.clear();
        for (index, part) in self.pass.table.key.iter().enumerate() {
            row.key.push(Cell::read(&result, index, part.cell_type)?);
        }
        for (index, cell_type) in cell_types.iter().enumerate() {
            row.cells.push(Cell::read(&result, row.key.len() + index, *cell_type)?);
        }
        Ok(())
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
