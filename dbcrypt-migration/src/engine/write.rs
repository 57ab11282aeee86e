//! Turns a batch's verdicts into as few statements as the server takes.

use dbcrypt_core::database::{Cell, Db, Sql};
use dbcrypt_core::database::{Column, Limits, Row};

use super::{Pass, Verdict};
use crate::Error;

/// A row with more than this is written a column at a time, to stay within a packet and in memory.
const LARGE_ROW: usize = 256 << 10;
/// Room per row for its key and the statement's own bytes.
const ROW_OVERHEAD: usize = 64;

#[derive(Default)]
pub(super) struct Changes {
    /// Rows, grouped by which of the pass's columns they set.
    updates: Vec<(Vec<usize>, Vec<Row>)>,
    nulls: Vec<(usize, Vec<Cell>)>,
    deletes: Vec<Vec<Cell>>,
    /// Kept between rows to spare an allocation.
    columns: Vec<usize>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.updates.is_empty() && self.nulls.is_empty() && self.deletes.is_empty()
    }

    /// Takes one row's verdicts, in the order of the pass's columns.
    pub fn add(&mut self, key: &[Cell], verdicts: &mut Vec<Verdict>) {
        if verdicts.iter().any(|verdict| matches!(verdict, Verdict::DeleteRow)) {
            return self.deletes.push(key.to_vec());
        }
        let (mut columns, mut cells) = (std::mem::take(&mut self.columns), Vec::new());
        columns.clear();
        for (index, verdict) in verdicts.drain(..).enumerate() {
            match verdict {
                Verdict::Set(cell) if cell.size() > LARGE_ROW => {
                    self.update(&[index], key, vec![cell])
                }
                Verdict::Set(cell) => {
                    columns.push(index);
                    cells.push(cell);
                }
                Verdict::Null => self.nulls.push((index, key.to_vec())),
                _ => {}
            }
        }
        if !cells.is_empty() {
            self.update(&columns, key, cells);
        }
        self.columns = columns;
    }

    fn update(&mut self, columns: &[usize], key: &[Cell], cells: Vec<Cell>) {
        let row = Row { key: key.to_vec(), cells };
        match self.updates.iter_mut().find(|(set, _)| set == columns) {
            Some((_, rows)) => rows.push(row),
            None => self.updates.push((columns.to_vec(), vec![row])),
        }
    }

    pub async fn write(self, db: Db<'_>, pass: &Pass<'_>, limits: Limits) -> Result<(), Error> {
        let table = pass.table;
        for (indexes, rows) in self.updates {
            let columns: Vec<&Column> =
                indexes.iter().map(|index| &pass.work[*index].target.column).collect();
            let most = db.rewriting().rows_per_statement(table.key.len() + columns.len());
            let mut rows = rows.into_iter().peekable();
            while let Some(first) = rows.next() {
                let size = |row: &Row| {
                    row.cells.iter().map(Cell::size).sum::<usize>()
                        + (columns.len() + 1)
                            * (ROW_OVERHEAD + row.key.iter().map(Cell::size).sum::<usize>())
                };
                let mut bytes = size(&first);
                let mut chunk = vec![first];
                while let Some(row) = rows.next_if(|row| {
                    chunk.len() < most && (bytes + size(row)) as u64 <= limits.statement_bytes
                }) {
                    bytes += size(&row);
                    chunk.push(row);
                }
                let expected = chunk.len();
                apply(db, pass, db.rewriting().update(table, &columns, chunk), expected, limits)
                    .await?;
            }
        }
        let most = db.rewriting().rows_per_statement(table.key.len()).min(200);
        for (index, work) in pass.work.iter().enumerate() {
            let keys: Vec<&[Cell]> = self
                .nulls
                .iter()
                .filter(|(column, _)| *column == index)
                .map(|(_, key)| &key[..])
                .collect();
            for keys in keys.chunks(most) {
                let column = &work.target.column.quoted;
                let mut sql = db.sql(format!(
                    "UPDATE {} SET {column} = NULL{} WHERE ",
                    table.source,
                    table.keep_timestamps()
                ));
                table.match_keys(&mut sql, keys.iter().copied());
                apply(db, pass, sql, keys.len(), limits).await?;
            }
        }
        for keys in self.deletes.chunks(most) {
            let mut sql = db.sql(db.rewriting().delete_where(table));
            table.match_keys(&mut sql, keys.iter().map(Vec::as_slice));
            // Fewer rows is no surprise here: one may have gone in another's cascade.
            db.apply(sql).await?;
        }
        Ok(())
    }
}

/// Runs an update of locked rows, and fails the batch unless it did exactly what it was meant to.
async fn apply(
    db: Db<'_>,
    pass: &Pass<'_>,
    sql: Sql,
    expected: usize,
    limits: Limits,
) -> Result<(), Error> {
    let matched = db.apply(sql).await?;
    let table = pass.table.short_name();
    if limits.lenient && db.number("SELECT CAST(@@warning_count AS SIGNED)").await? > 0 {
        return Err(Error::refused(format!(
            "the server would have altered a value of {table} to make it fit; check the column's width and character set"
        )));
    }
    if matched != expected as u64 {
        return Err(Error::refused(format!(
            "an update of {expected} rows of {table} reached {matched}, and was rolled back; a trigger, rule or policy interferes"
        )));
    }
    Ok(())
}
