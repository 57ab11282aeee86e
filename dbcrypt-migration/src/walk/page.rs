//! Reads one page of rows. A value over the batch's limit stays on the server, which bounds the
//! page in bytes.

use dbcrypt_core::database::{ByVersion, Cell, Column, Db, KeyPart, Rows, Sql, Table};
use sea_orm::DbErr;

use super::pass::RunningPass;
use super::ranges::push_range;
use crate::run::BatchSize;

/// An oversized value is announced as its column's index times this, plus its length.
const COLUMN_FACTOR: u64 = 10_000_000_000;

pub(crate) struct Page {
    /// Each has a cell for each column, and then its version if that was asked for.
    pub rows: Rows,
    /// The row after them, if it is what ended the page.
    pub oversized: Option<Oversized>,
}

pub(crate) struct Oversized {
    pub key: Vec<Cell>,
    pub column: usize,
    pub length: u64,
}

impl RunningPass<'_> {
    pub(super) async fn page(
        &self,
        db: Db<'_>,
        after: Option<&[Cell]>,
        until: Option<&[Cell]>,
        size: &BatchSize,
        by_version: Option<&ByVersion>,
    ) -> Result<Page, DbErr> {
        let table = self.pass.table;
        let mut sql = db.sql(format!("FROM {}", table.source));
        push_range(&mut sql, db, table, after, until);
        let candidates: Option<Vec<_>> =
            self.pass.tasks.iter().map(|task| task.candidates.as_deref()).collect();
        if let Some(candidates) = candidates.filter(|_| self.writes()) {
            sql.push(&format!(" AND (({}))", candidates.join(") OR (")));
        }
        sql.push(&format!(" ORDER BY {} LIMIT {}", table.key_list(|part| &part.sql), size.rows));
        if self.writes() && by_version.is_none() {
            sql.push(db.rewriting().row_lock(self.waits(size)));
        }
        Page::fetch(
            db,
            (table, &self.columns),
            sql,
            size.rows,
            size.value_limit(),
            by_version.map_or(&[], |by| &by.table.key),
        )
        .await
    }
}

impl Page {
    /// Reads up to `rows` rows, with values of up to `limit` bytes. `rest` is the query from `FROM` on.
    pub async fn fetch(
        db: Db<'_>,
        (table, columns): (&Table, &[&Column]),
        rest: Sql,
        rows: u64,
        limit: u64,
        version: &[KeyPart],
    ) -> Result<Page, DbErr> {
        // Packing makes one more copy, which a single large row cannot afford.
        if rows > 1
            && let Some(rows) =
                db.rewriting().fetch_packed(db, table, columns, limit, rest.clone()).await?
        {
            return Ok(Page { rows, oversized: None });
        }

        let (mut values, mut announcements) = (String::new(), String::new());
        for (index, column) in columns.iter().enumerate() {
            let length = db.values().length(column);
            values +=
                &format!(", CASE WHEN {length} <= {limit} THEN {} END", db.values().value(column));
            announcements +=
                &format!(" WHEN {length} > {limit} THEN {index} * {COLUMN_FACTOR} + {length}");
        }
        values.extend(version.iter().map(|part| format!(", {}", part.select)));
        let select = format!(
            "SELECT {}{values}, CASE{announcements} ELSE 0 END ",
            table.key_list(|part| &part.select)
        );
        let results = db.fetch(rest.after(&select)).await?;
        let keys = table.key.iter().map(|part| part.cell_type);
        let cell_types: Vec<_> = keys
            .chain(columns.iter().map(|column| column.cell_type()))
            .chain(version.iter().map(|part| part.cell_type))
            .collect();
        let mut rows = Rows::new(table.key.len(), columns.len() + version.len(), results.len());
        for result in results {
            if let announced @ 1.. =
                result.try_get_by_index::<i64>(cell_types.len())?.unsigned_abs()
            {
                let oversized = Oversized {
                    key: table.read_key(&result)?,
                    column: (announced / COLUMN_FACTOR) as usize,
                    length: announced % COLUMN_FACTOR,
                };
                return Ok(Page { rows, oversized: Some(oversized) });
            }
            for (index, cell_type) in cell_types.iter().enumerate() {
                rows.push(Cell::read(&result, index, *cell_type)?);
            }
        }
        Ok(Page { rows, oversized: None })
    }
}
