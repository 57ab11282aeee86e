//! Paging through a table, and changing its rows.

use async_trait::async_trait;
use sea_orm::{DbBackend, DbErr};

use super::MySql;
use crate::database::jobs::{GUARD_PREFIX, Rewriting};
use crate::database::{Cell, Column, Db, Row, Sql, Table};

/// `sql_safe_updates` refuses the scan that the optimiser prefers for a small table.
const BY_KEY: &str = "FORCE INDEX (PRIMARY)";

#[async_trait]
impl Rewriting for MySql {
    fn without_queueing(&self, update: &str) -> String {
        format!("/*M! SET STATEMENT innodb_lock_wait_timeout = 2 FOR */ {update}")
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

    /// `CASE` is searched from the top for each row, so statements stay short.
    fn rows_per_statement(&self, cells_per_row: usize) -> usize {
        (60_000 / (cells_per_row * cells_per_row)).clamp(1, 100)
    }

    /// Not a join with a derived table: that would give the values a column type, and with it a
    /// width at which they could be cut.
    fn update(&self, table: &Table, columns: &[&Column], mut rows: Vec<Row>) -> Sql {
        let mut sql = Sql::new(DbBackend::MySql, self.update_set(table));
        let subject = if let [only] = &table.key[..] { only.sql.as_str() } else { "" };
        for (index, column) in columns.iter().enumerate() {
            sql.separate(index, ", ").push(&format!("{} = CASE {subject}", column.quoted));
            for row in &mut rows {
                match &table.key[..] {
                    [only] => only.bind(sql.push(" WHEN "), &row.key[0]),
                    _ => table.match_key(sql.push(" WHEN "), &row.key),
                }
                sql.push(" THEN ").bind(std::mem::replace(&mut row.cells[index], Cell::Null));
            }
            sql.push(" END");
        }
        sql.push(&table.keep_timestamps()).push(" WHERE ");
        table.match_keys(&mut sql, rows.iter().map(|row| &row.key[..]));
        sql
    }

    fn update_set(&self, table: &Table) -> String {
        format!("UPDATE {} {BY_KEY} SET ", table.source)
    }

    fn delete_where(&self, table: &Table) -> String {
        format!("DELETE t FROM {} {BY_KEY} WHERE ", table.source)
    }

    async fn begin_deletes(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let off = db.number("SELECT CAST(@@foreign_key_checks AS SIGNED)").await? == 0;
        Ok(off.then(|| "foreign_key_checks is off, so dependent rows would be left behind".into()))
    }
}
