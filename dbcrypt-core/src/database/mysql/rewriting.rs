//! Paging through a table, and changing its rows.

use async_trait::async_trait;
use sea_orm::{DbBackend, DbErr};

use super::{MySql, queueing};
use crate::database::jobs::{GUARD_PREFIX, Rewriting};
use crate::database::{Cell, Column, Db, Failure, Rows, Sql, Table};

/// `sql_safe_updates` refuses the scan that the optimiser prefers for a small table.
const BY_KEY: &str = "FORCE INDEX (PRIMARY)";

const MOST_PARAMETERS: usize = 60_000;
/// With the pauses, they take about four seconds.
const TURNS: u32 = 10;

#[async_trait]
impl Rewriting for MySql {
    fn impatient(&self, statement: &str) -> String {
        format!("/*M! SET STATEMENT innodb_lock_wait_timeout = 2 FOR */ {statement}")
    }

    async fn lock_in_turns(&self, db: Db<'_>, query: Sql) -> Result<(), DbErr> {
        let locking = |wait| {
            let mut query = query.clone();
            query.push(self.row_lock(wait));
            query
        };
        for _ in 0..TURNS {
            match db.fetch(locking(true).within(queueing::LONGEST)).await {
                Err(error) if Failure::of(db, &error) == Failure::Overdue => {}
                outcome => return outcome.map(drop),
            }
            tokio::time::sleep(queueing::LONGEST).await;
        }
        // This fails as a lock that was not granted, which callers try again.
        db.fetch(locking(false)).await.map(drop)
    }

    /// Spelled out, because MariaDB uses no index for a comparison of rows.
    fn compare_key(&self, sql: &mut Sql, table: &Table, operator: &str, key: &[Cell]) {
        table.compare_parts(sql, operator, key);
    }

    async fn stores_as_told(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let query = "
            SELECT 1 FROM DUAL WHERE @@sql_mode LIKE '%STRICT%' AND NOT EXISTS (SELECT 1 FROM information_schema.triggers
            WHERE event_object_schema = ? AND event_object_table = ? AND LOCATE(?, trigger_name) <> 1)";
        let arguments = vec![
            table.name.schema.clone().into(),
            table.name.table.as_str().into(),
            GUARD_PREFIX.into(),
        ];
        Ok(!db.query::<i64>(query, arguments).await?.is_empty())
    }

    fn row_lock(&self, wait: bool) -> &'static str {
        if wait { " FOR UPDATE" } else { " FOR UPDATE NOWAIT" }
    }

    /// `CASE` is searched from the top for each row, so statements stay short. Each value
    /// repeats its row's key.
    fn rows_per_statement(&self, key_parts: usize, values: usize) -> usize {
        (MOST_PARAMETERS / ((values + 1) * (key_parts + 1))).clamp(1, 100)
    }

    /// Not a join with a derived table: that would give the values a column type, and with it a
    /// width at which they could be cut.
    fn update(&self, table: &Table, columns: &[&Column], mut rows: Rows) -> Sql {
        let mut sql = Sql::new(DbBackend::MySql, self.update_set(table));
        let subject = if let [only] = &table.key[..] { only.sql.as_str() } else { "" };
        for (index, column) in columns.iter().enumerate() {
            sql.separate(index, ", ").push(&format!("{} = CASE {subject}", column.quoted));
            let cells: Vec<_> = rows.take_column(table.key.len() + index).collect();
            for (row, cell) in rows.iter().zip(cells) {
                match &table.key[..] {
                    [only] => only.bind(sql.push(" WHEN "), &row.key[0]),
                    _ => table.match_key(sql.push(" WHEN "), row.key),
                }
                sql.push(" THEN ").bind(cell);
            }
            sql.push(" END");
        }
        sql.push(&table.keep_timestamps()).push(" WHERE ");
        table.match_keys(&mut sql, rows.iter().map(|row| row.key));
        sql
    }

    /// With gaps, the lists are filled up to a power of two, so that there are few statements to prepare.
    fn update_by_position(
        &self,
        table: &Table,
        columns: &[&Column],
        mut rows: Rows,
    ) -> Result<Sql, Rows> {
        let ([key], Some((first, positions))) = (&table.key[..], rows.positions()) else {
            return Err(rows);
        };
        let span = positions.last().map_or(0, |last| last + 1);
        let (is_whole, room) = (span == positions.len(), span.next_power_of_two());
        if !table.has_integer_key() || room * (columns.len() + 1) > MOST_PARAMETERS {
            return Err(rows);
        }
        let mut sql = Sql::new(DbBackend::MySql, self.update_set(table));
        for (index, column) in columns.iter().enumerate() {
            sql.separate(index, ", ")
                .push(&format!("{} = ELT({} - ", column.quoted, key.sql))
                .bind(first)
                .push(" + 1");
            let mut cells = positions.iter().zip(rows.take_column(1 + index)).peekable();
            for position in 0..if is_whole { span } else { room } {
                let cell = cells.next_if(|(own, _)| **own == position);
                sql.push(", ").bind(cell.map_or(Cell::Null, |(_, cell)| cell));
            }
            sql.push(")");
        }
        sql.push(&table.keep_timestamps()).push(" WHERE ");
        if is_whole {
            // The locked rows have every key in this range, so nobody can have inserted another.
            sql.push(&format!("{} BETWEEN ", key.sql))
                .bind(first)
                .push(" AND ")
                .bind(first + (span - 1) as i64);
        } else {
            table.match_keys(&mut sql, rows.iter().cycle().take(room).map(|row| row.key));
        }
        Ok(sql)
    }

    fn update_set(&self, table: &Table) -> String {
        format!("UPDATE {} {BY_KEY} SET ", table.source)
    }

    fn delete_where(&self, table: &Table) -> String {
        format!("DELETE t FROM {} {BY_KEY} WHERE ", table.source)
    }

    async fn ignores_foreign_keys(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let off = db.number("SELECT CAST(@@foreign_key_checks AS SIGNED)").await? == 0;
        Ok(off.then(|| "foreign_key_checks is off, so dependent rows would be left behind".into()))
    }
}
