//! Turns a batch's verdicts into as few statements as the server takes.

use dbcrypt_core::database::{Cell, Column, Db, DependentKind, Row, Sql};

use super::pass::{RunningPass, Writing};
use super::read_back::{self, Meant};
use crate::Error;
use crate::changes::Verdict;

/// A row with more than this is written a column at a time, to stay within a packet and in memory.
const LARGE_ROW: usize = 256 << 10;
/// Room per row for its key and the statement's own bytes.
const ROW_OVERHEAD: usize = 64;

#[derive(Default)]
pub(super) struct Changes {
    /// Rows, grouped by which of the pass's columns they set.
    updates: Vec<(Vec<usize>, Vec<Row>)>,
    nulls: Vec<(usize, Vec<Cell>)>,
    /// What each row of `updates` and `nulls` is to hold afterwards, in key order.
    meant: Vec<Meant>,
    deletes: Vec<Vec<Cell>>,
    /// Kept between rows to spare an allocation.
    columns: Vec<usize>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.meant.is_empty() && self.deletes.is_empty()
    }

    /// Takes one row's verdicts, in the order of the pass's tasks.
    pub fn add(&mut self, row: &Row, verdicts: &mut Vec<Verdict>) {
        let key = &row.key;
        if verdicts.iter().any(|verdict| matches!(verdict, Verdict::DeleteRow)) {
            return self.deletes.push(key.clone());
        }
        if !verdicts.iter().any(|verdict| matches!(verdict, Verdict::Set(_) | Verdict::Null)) {
            return;
        }
        self.meant.push(Meant::new(row, verdicts));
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
                Verdict::Null => self.nulls.push((index, key.clone())),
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

    /// Fails unless the rows then hold exactly what was meant.
    pub async fn write(
        self,
        db: Db<'_>,
        pass: &RunningPass<'_>,
        writing: Writing<'_>,
    ) -> Result<(), Error> {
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
        for (indexes, rows) in self.updates {
            let columns: Vec<&Column> = indexes.iter().map(|index| pass.columns[*index]).collect();
            update(db, pass, writing, &columns, rows).await?;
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
        read_back::updated(db, pass, writing, &self.meant).await?;
        for keys in self.deletes.chunks(most) {
            let mut sql = db.sql(db.rewriting().delete_where(table));
            table.match_keys(&mut sql, keys.iter().map(Vec::as_slice));
            // Fewer rows is no surprise here: one may have gone in another's cascade.
            db.apply(sql).await?;
        }
        read_back::deleted(db, writing, &self.deletes).await
    }
}

async fn update(
    db: Db<'_>,
    pass: &RunningPass<'_>,
    writing: Writing<'_>,
    columns: &[&Column],
    rows: Vec<Row>,
) -> Result<(), Error> {
    let table = pass.pass.table;
    let most = db.rewriting().rows_per_statement(table.key.len() + columns.len());
    let size = |row: &Row| {
        let key = ROW_OVERHEAD + row.key.iter().map(Cell::size).sum::<usize>();
        row.cells.iter().map(Cell::size).sum::<usize>() + (columns.len() + 1) * key
    };
    let mut rows = rows.into_iter().peekable();
    while let Some(first) = rows.next() {
        let mut bytes = size(&first);
        let mut chunk = vec![first];
        while let Some(row) = rows.next_if(|row| {
            chunk.len() < most && (bytes + size(row)) as u64 <= pass.limits.statement_bytes
        }) {
            bytes += size(&row);
            chunk.push(row);
        }
        let expected = chunk.len();
        apply(db, writing, db.rewriting().update(table, columns, chunk), expected).await?;
    }
    Ok(())
}

/// Runs an update of locked rows, and fails the batch unless it reached just those.
async fn apply(db: Db<'_>, writing: Writing<'_>, sql: Sql, expected: usize) -> Result<(), Error> {
    match db.apply(sql).await? {
        matched if matched == expected as u64 => Ok(()),
        matched => Err(read_back::mismatch(
            writing.table,
            &format!("an update of {expected} rows reached {matched}"),
        )),
    }
}
