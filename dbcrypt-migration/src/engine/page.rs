//! Reads one page of rows. A value over the batch's limit stays on the server, which bounds the
//! page in bytes.

use dbcrypt_core::database::{Cell, Db, Row, Sql};
use sea_orm::DbErr;

use super::pace::BatchSize;
use super::pass::RunningPass;
use super::ranges::push_range;

/// An oversized value is announced as its column's index times this, plus its length.
const COLUMN_FACTOR: u64 = 10_000_000_000;

pub(super) struct Page {
    /// Each has a cell for each of the pass's columns.
    pub rows: Vec<Row>,
    /// The row after them, if it is what ended the page.
    pub oversized: Option<Oversized>,
}

pub(super) struct Oversized {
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
        if self.writes() {
            sql.push(db.rewriting().row_lock(self.waits(size)));
        }
        self.fetch(db, sql, size.rows, size.value_limit()).await
    }

    /// Reads up to `rows` rows, with values of up to `limit` bytes. `rest` is the query from `FROM` on.
    pub(super) async fn fetch(
        &self,
        db: Db<'_>,
        rest: Sql,
        rows: u64,
        limit: u64,
    ) -> Result<Page, DbErr> {
        let (table, columns) = (self.pass.table, &self.columns);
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
        let select = format!(
            "SELECT {}{values}, CASE{announcements} END ",
            table.key_list(|part| &part.select)
        );
        let results = db.fetch(rest.after(&select)).await?;
        let cell_types: Vec<_> = columns.iter().map(|column| column.cell_type()).collect();
        let mut page = Page { rows: Vec::with_capacity(results.len()), oversized: None };
        for result in results {
            let key = table.read_key(&result)?;
            if let Some(announced) = result
                .try_get_by_index::<Option<i64>>(key.len() + columns.len())?
                .map(i64::unsigned_abs)
            {
                page.oversized = Some(Oversized {
                    key,
                    column: (announced / COLUMN_FACTOR) as usize,
                    length: announced % COLUMN_FACTOR,
                });
                break;
            }
            let cells = cell_types
                .iter()
                .zip(key.len()..)
                .map(|(cell_type, index)| Cell::read(&result, index, *cell_type));
            page.rows.push(Row { cells: cells.collect::<Result<_, _>>()?, key });
        }
        Ok(page)
    }
}
