//! Paging through a table, and changing its rows.

use async_trait::async_trait;
use sea_orm::{DbBackend, DbErr};

use super::Sqlite;
use super::packed;
use crate::database::jobs::{GUARD_PREFIX, Rewriting};
use crate::database::{Column, Db, Rows, Sql, Table};

#[async_trait]
impl Rewriting for Sqlite {
    async fn fetch_packed(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[&Column],
        limit: u64,
        rest: Sql,
    ) -> Result<Option<Rows>, DbErr> {
        packed::fetch(db, table, columns, limit, rest).await
    }

    async fn stores_as_told(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let master = table.name.sibling("sqlite_master").quoted(DbBackend::Sqlite);
        // The application may have made temporary triggers on this connection.
        let mut query = db.sql(format!(
            "SELECT name FROM (SELECT * FROM {master} UNION ALL SELECT * FROM sqlite_temp_master) \
             WHERE (type = 'trigger' AND instr(name, '{GUARD_PREFIX}') <> 1 OR sql LIKE 'CREATE VIRTUAL%') AND tbl_name = "
        ));
        query.bind(table.name.table.as_str()).push(" COLLATE NOCASE");
        Ok(db.fetch(query).await?.is_empty())
    }

    fn row_lock(&self, _: bool) -> &'static str {
        ""
    }

    fn update_by_position(
        &self,
        table: &Table,
        columns: &[&Column],
        rows: Rows,
    ) -> Result<Sql, Rows> {
        packed::update(self.update_set(table), table, columns, &rows).ok_or(rows)
    }

    fn rows_per_statement(&self, key_parts: usize, values: usize) -> usize {
        (32_000 / (key_parts + values)).clamp(1, 500)
    }

    fn update(&self, table: &Table, columns: &[&Column], rows: Rows) -> Sql {
        // Not `OR ABORT`: that would override the conflict clauses inside triggers too.
        let mut sql = Sql::new(DbBackend::Sqlite, self.update_set(table));
        // A lone row may be very large, and a join would copy it twice more.
        if rows.len() == 1 {
            let mut key = rows.into_cells();
            for (index, (column, cell)) in
                columns.iter().zip(key.split_off(table.key.len())).enumerate()
            {
                sql.separate(index, ", ").push(&column.quoted).push(" = ").bind(cell);
            }
            table.match_key(sql.push(" WHERE "), &key);
            return sql;
        }
        for (index, column) in columns.iter().enumerate() {
            let place = table.key.len() + index + 1;
            sql.separate(index, ", ").push(&format!("{} = u.column{place}", column.quoted));
        }
        sql.push(" FROM (VALUES (");
        for (index, cell) in rows.into_cells().into_iter().enumerate() {
            let starts_row = index % (table.key.len() + columns.len()) == 0;
            sql.separate(index, if starts_row { "), (" } else { ", " }).bind(cell);
        }
        sql.push(")) u WHERE ");
        for (index, part) in table.key.iter().enumerate() {
            sql.separate(index, " AND ").push(&format!("{} = u.column{}", part.sql, index + 1));
        }
        sql
    }

    async fn ignores_foreign_keys(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let off = db.number("SELECT foreign_keys FROM pragma_foreign_keys").await? == 0;
        let why = "foreign keys are off on this connection, so dependent rows would be left behind";
        Ok(off.then(|| why.into()))
    }

    /// SQLite's own error names no constraint, so they are checked by `violations`.
    async fn begin_deletes(&self, db: Db<'_>) -> Result<(), DbErr> {
        db.run("PRAGMA defer_foreign_keys = ON").await
    }

    async fn violations(&self, db: Db<'_>) -> Result<Vec<(String, u64)>, DbErr> {
        let query = "
            SELECT 'the foreign key from ' || v.\"table\" || '(' || (SELECT group_concat(f.\"from\", ', ')
                FROM pragma_foreign_key_list(v.\"table\") f WHERE f.id = v.fkid) || ') to ' || v.parent, count(*)
            FROM pragma_foreign_key_check v GROUP BY v.\"table\", v.fkid";
        let rows: Vec<(String, i64)> = db.query(query, vec![]).await?;
        Ok(rows.into_iter().map(|(constraint, rows)| (constraint, rows.unsigned_abs())).collect())
    }
}
