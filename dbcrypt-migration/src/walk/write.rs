//! Turns a batch's verdicts into as few statements as the server takes.

use dbcrypt_core::database::{ByVersion, Cell, Column, Db, DependentKind, Row, Rows, Sql, Table};
use dbcrypt_core::plural::Count;

use super::pass::{RunningPass, Writing};
use super::read_back;
use super::read_back::{Check, Meant};
use crate::Error;
use crate::plan::changes::Verdict;

/// A row with more than this is written a column at a time, to stay within a packet and in memory.
pub(super) const LARGE_ROW: usize = 256 << 10;
/// Room per row for its key and the statement's own bytes.
const ROW_OVERHEAD: usize = 64;

pub(super) struct Changes<'a> {
    /// Rows, grouped by which of the pass's columns they set.
    updates: Vec<(Vec<usize>, Rows)>,
    nulls: Vec<(usize, Vec<Cell>)>,
    /// What each row of `updates` and `nulls` is to hold afterwards, if they are read back.
    meant: Option<Meant>,
    deletes: Vec<Vec<Cell>>,
    /// If given, `updates` has each row's version as its key.
    pub by_version: Option<&'a ByVersion>,
    pub check: Check,
    /// Kept between rows to spare an allocation.
    columns: Vec<usize>,
}

impl<'a> Changes<'a> {
    pub fn new(table: &Table, by_version: Option<&'a ByVersion>, check: Check) -> Self {
        Self {
            updates: Vec::new(),
            nulls: Vec::new(),
            meant: (check == Check::Query).then(|| Meant::new(table)),
            deletes: Vec::new(),
            by_version,
            check,
            columns: Vec::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.updates.is_empty() && self.nulls.is_empty() && self.deletes.is_empty()
    }

    /// Takes one row's verdicts, in the order of the pass's tasks.
    pub fn add(&mut self, row: Row<'_>, version: &[Cell], verdicts: &mut Vec<Verdict>) {
        if verdicts.iter().any(|verdict| matches!(verdict, Verdict::DeleteRow)) {
            return self.deletes.push(row.key.to_vec());
        }
        if !verdicts.iter().any(|verdict| matches!(verdict, Verdict::Set(_) | Verdict::Null)) {
            return;
        }
        if let Some(meant) = &mut self.meant {
            meant.add(row, verdicts);
        }
        let address = if self.by_version.is_some() { version } else { row.key };
        let mut columns = std::mem::take(&mut self.columns);
        columns.clear();
        for (index, verdict) in verdicts.iter_mut().enumerate() {
            match verdict {
                Verdict::Set(cell) if cell.size() > LARGE_ROW => {
                    self.update(&[index], address, [std::mem::replace(verdict, Verdict::Skip)])
                }
                Verdict::Set(_) => columns.push(index),
                Verdict::Null => self.nulls.push((index, row.key.to_vec())),
                _ => {}
            }
        }
        if !columns.is_empty() {
            self.update(&columns, address, verdicts.drain(..));
        }
        self.columns = columns;
    }

    fn update(
        &mut self,
        columns: &[usize],
        address: &[Cell],
        verdicts: impl IntoIterator<Item = Verdict>,
    ) {
        let group = self.updates.iter().position(|(set, _)| set == columns).unwrap_or_else(|| {
            self.updates.push((columns.to_vec(), Rows::new(address.len(), columns.len(), 0)));
            self.updates.len() - 1
        });
        let rows = &mut self.updates[group].1;
        address.iter().for_each(|cell| rows.push(cell.clone()));
        for verdict in verdicts {
            if let Verdict::Set(cell) = verdict {
                rows.push(cell);
            }
        }
    }

    /// Fails unless the rows then hold exactly what was meant.
    pub async fn write(
        self,
        db: Db<'_>,
        pass: &RunningPass<'_>,
        writing: Writing<'_>,
    ) -> Result<(), Error> {
        if self.is_empty() {
            return Ok(());
        }
        if self.by_version.is_some() && !(self.nulls.is_empty() && self.deletes.is_empty()) {
            // These statements match rows by key, so they could remove what another writer has just
            // stored.
            return Err(Error::bad_request("values can only be removed from rows that are locked"));
        }
        let table = pass.pass.table;
        let may_replace = writing
            .table
            .surroundings
            .dependents
            .iter()
            .any(|dependent| dependent.kind == DependentKind::Replacement);
        let count =
            async || if may_replace { db.count(db.sql(&table.source)).await } else { Ok(0) };
        let before = count().await?;
        let addressed = self.by_version.map_or(table, |by| &by.table);
        let checking = self.by_version.filter(|_| self.check == Check::InUpdate);
        for (indexes, rows) in self.updates {
            let columns: Vec<&Column> = indexes.iter().map(|index| pass.columns[*index]).collect();
            let statement_bytes = pass.limits.statement_bytes;
            update(db, (addressed, &columns), rows, statement_bytes, checking, writing).await?;
        }
        let most = read_back::keys_per_statement(db, table);
        for (index, column) in pass.columns.iter().enumerate() {
            let keys: Vec<&[Cell]> = self
                .nulls
                .iter()
                .filter(|(own, _)| *own == index)
                .map(|(_, key)| &key[..])
                .collect();
            for keys in keys.chunks(most) {
                let mut sql = db.sql(db.rewriting().update_set(table));
                sql.push(&format!("{} = NULL{} WHERE ", column.quoted, table.keep_timestamps()));
                table.match_keys(&mut sql, keys.iter().copied());
                apply(db, writing, sql, keys.len()).await?;
            }
        }
        if count().await? < before {
            return Err(read_back::mismatch(writing.table, "an update deleted other rows"));
        }
        // Before the deletes, whose cascades may take these rows.
        if let Some(meant) = &self.meant {
            read_back::updated(db, pass, writing, meant).await?;
        }
        for keys in self.deletes.chunks(most) {
            let mut sql = db.sql(db.rewriting().delete_where(table));
            table.match_keys(&mut sql, keys.iter().map(Vec::as_slice));
            // The delete may match fewer rows, since a cascade may already have removed some.
            db.apply(sql).await?;
        }
        read_back::deleted(db, writing, &self.deletes).await
    }
}

async fn update(
    db: Db<'_>,
    (table, columns): (&Table, &[&Column]),
    mut rows: Rows,
    statement_bytes: u64,
    checking: Option<&ByVersion>,
    writing: Writing<'_>,
) -> Result<(), Error> {
    let size = |row: Row<'_>| {
        let key = ROW_OVERHEAD + row.key.iter().map(Cell::size).sum::<usize>();
        (row.cells.iter().map(Cell::size).sum::<usize>() + (columns.len() + 1) * key) as u64
    };
    let most = db.rewriting().rows_per_statement(table.key.len(), columns.len());
    let run = async |sql: Sql, expected: usize| match checking {
        Some(by) => {
            let intact: Vec<i64> = db.fetch_as((by.counting_intact)(sql, table, columns)).await?;
            expect_reached(writing, intact.first().map_or(0, |rows| rows.unsigned_abs()), expected)
        }
        None => apply(db, writing, sql, expected).await,
    };
    while !rows.is_empty() {
        let sums =
            rows.iter().scan(0, |sum, row| Some(*sum + size(row)).inspect(|next| *sum = *next));
        let fitting = sums.take_while(|sum| *sum <= statement_bytes).count().max(1);
        let by_position = match checking {
            None => db.rewriting().update_by_position(table, columns, rows.take(fitting)),
            Some(_) => Err(rows.take(fitting)),
        };
        match by_position {
            Ok(sql) => run(sql, fitting).await?,
            Err(mut rows) => {
                while let expected @ 1.. = rows.len().min(most) {
                    let sql = db.rewriting().update(table, columns, rows.take(expected));
                    run(sql, expected).await?;
                }
            }
        }
    }
    Ok(())
}

/// Runs an update, and fails the batch unless it reached just the rows that were meant.
async fn apply(db: Db<'_>, writing: Writing<'_>, sql: Sql, expected: usize) -> Result<(), Error> {
    let sql = if writing.gives_way { sql.giving_way() } else { sql };
    expect_reached(writing, db.apply(sql).await?, expected)
}

fn expect_reached(writing: Writing<'_>, rows: u64, expected: usize) -> Result<(), Error> {
    match rows {
        matched if matched == expected as u64 => Ok(()),
        matched => Err(read_back::mismatch(
            writing.table,
            &format!("an update of {} reached {matched}", Count(expected as u64, "row")),
        )),
    }
}
