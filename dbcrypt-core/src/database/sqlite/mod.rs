//! SQLite.

mod packed;

use async_trait::async_trait;
use sea_orm::sqlx::error::DatabaseError;
use sea_orm::{DbBackend, DbErr, IsolationLevel, SqliteTransactionMode, TransactionOptions};

use super::{
    Class, Column, Dialect, ForeignKey, Inventory, KeyPart, Row, StateTypes, Table, TableName,
};
use crate::cipher::format::Storage;
use crate::database::{CellType, Db, Failure, Sql};

pub(super) struct Sqlite;

const COLUMNS: &str = "
    SELECT c.name, lower(c.type), c.\"notnull\", c.pk, c.hidden,
        (SELECT max(l.\"unique\") FROM pragma_index_list(?, ?) l, pragma_index_info(l.name, ?) i
            WHERE i.name = c.name)
    FROM pragma_table_xinfo(?, ?) c WHERE c.hidden <> 1 ORDER BY c.cid";

#[async_trait]
impl Dialect for Sqlite {
    fn is_embedded(&self) -> bool {
        true
    }

    fn transaction(&self, _: IsolationLevel) -> TransactionOptions {
        // A deferred transaction that reads first cannot wait for the write lock.
        TransactionOptions {
            sqlite_transaction_mode: Some(SqliteTransactionMode::Immediate),
            ..Default::default()
        }
    }

    fn classify(&self, error: &dyn DatabaseError) -> Failure {
        match error.code().and_then(|code| code.parse::<u32>().ok()).map(|extended| extended & 0xff)
        {
            Some(5 | 6) => Failure::Locked,
            _ if error.message().starts_with("no such table") => Failure::Missing,
            _ => Failure::Other,
        }
    }

    fn now(&self) -> &'static str {
        "CAST((julianday('now') - 2440587.5) * 86400000 AS INTEGER)"
    }

    fn role(&self) -> &'static str {
        "''"
    }

    fn state_types(&self) -> StateTypes {
        StateTypes {
            name: "text",
            text: "text",
            bytes: "blob",
            time: "timestamp_with_timezone_text",
            serial_key: "integer PRIMARY KEY",
            table_options: "",
        }
    }

    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
        let schema = name.schema.as_deref().unwrap_or("main");
        let query = "SELECT schema, name, type, wr, strict, (SELECT encoding FROM pragma_encoding)
            FROM pragma_table_list WHERE schema = ? COLLATE NOCASE AND name = ? COLLATE NOCASE";
        let found: Vec<(String, String, String, i64, i64, String)> =
            db.query(query, vec![schema.into(), name.table.as_str().into()]).await?;
        let Some((schema, name, kind, without_rowid, strict, encoding)) = found.into_iter().next()
        else {
            return Ok(None);
        };
        let mut table =
            Table::new(self, TableName::new(schema.clone(), name.clone()), schema == "main");
        table.is_view = kind == "view";
        table.hidden = (encoding != "UTF-8").then_some("the database's text encoding is not UTF-8");
        let arguments = [&name, &schema, &schema, &name, &schema].map(Into::into).into();
        let rows: Vec<(String, String, i64, i64, i64, Option<i64>)> =
            db.query(COLUMNS, arguments).await?;
        table.columns = rows
            .into_iter()
            .map(|(name, declared, not_null, primary, hidden, unique)| Column {
                class: match (strict, declared.as_str()) {
                    (0, _) | (_, "any") => Class::Any,
                    (_, "text") => Class::Text,
                    (_, "blob") => Class::Binary,
                    _ => Class::Scalar,
                },
                nullable: not_null == 0,
                primary: primary.unsigned_abs(),
                unique: unique == Some(1),
                indexed: unique.is_some(),
                generated: hidden != 0,
                ..Column::named(self, name, declared)
            })
            .collect();
        // The rowid is the cheapest key, and a table without a primary key has one too.
        let rowid =
            ["_rowid_", "rowid", "oid"].into_iter().find(|name| table.column(name).is_none());
        table.key = match rowid.filter(|_| without_rowid == 0) {
            Some(rowid) => vec![KeyPart::plain(&format!("t.{rowid}"), CellType::Int)],
            None => {
                table.primary_key().iter().map(|c| KeyPart::plain(&c.sql, c.cell_type())).collect()
            }
        };
        let master = self.qualified(&table.name.sibling("sqlite_master"));
        let mut triggers =
            db.sql(format!("SELECT name FROM {master} WHERE type = 'trigger' AND tbl_name = "));
        triggers.bind(name).push(" COLLATE NOCASE");
        table.triggers = db.fetch_as(triggers).await?;
        Ok(Some(table))
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query = "SELECT 1 FROM sqlite_master WHERE name = ?";
        Ok(!db.query::<i64>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, _: &[String]) -> Result<Inventory, DbErr> {
        // A virtual table keeps its content in shadow tables.
        let query = "SELECT schema, name FROM pragma_table_list WHERE type IN ('table', 'shadow')
            AND schema <> 'temp' AND substr(name, 1, 7) <> 'sqlite_' ORDER BY 1, 2";
        let rows: Vec<(String, String)> = db.query(query, vec![]).await?;
        let tables =
            rows.into_iter().map(|(schema, table)| TableName::new(schema, table)).collect();
        Ok(Inventory { tables, unlisted: Vec::new() })
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT c.schema, c.name, f.\"from\", p.schema, p.name, coalesce(f.\"to\", ''), f.on_delete
            FROM pragma_table_list c, pragma_foreign_key_list(c.name, c.schema) f, pragma_table_list p
            WHERE c.type = 'table' AND p.schema = c.schema AND p.name = f.\"table\" COLLATE NOCASE";
        Ok(db.query(query, vec![]).await?.into_iter().map(ForeignKey::from_row).collect())
    }

    fn slice(&self, column: &Column, start: usize, length: usize) -> String {
        // `substr` of an empty blob is NULL.
        format!("coalesce(substr(CAST({} AS BLOB), {start}, {length}), x'')", column.sql)
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String {
        format!("instr(CAST({} AS BLOB), {}) > 0", column.sql, self.literal(column, ascii))
    }

    fn length(&self, column: &Column) -> String {
        // The length of a blob is known without loading it.
        format!(
            "CASE typeof({0}) WHEN 'blob' THEN length({0}) ELSE length(CAST({0} AS BLOB)) END",
            column.sql
        )
    }

    async fn fetch_packed(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[&Column],
        limit: u64,
        rest: Sql,
    ) -> Result<Option<Vec<Row>>, DbErr> {
        packed::fetch(db, table, columns, limit, rest).await
    }

    fn row_lock(&self, _: bool) -> &'static str {
        ""
    }

    async fn await_writers(&self, db: Db<'_>, _: &[&Table]) -> Result<bool, DbErr> {
        db.begin().await?.commit().await.map(|()| true)
    }

    fn rows_per_statement(&self, cells_per_row: usize) -> usize {
        (32_000 / cells_per_row).clamp(1, 500)
    }

    fn update(&self, table: &Table, columns: &[&Column], rows: Vec<Row>) -> Sql {
        // `OR ABORT` overrides a column's `ON CONFLICT REPLACE`, which would delete a row.
        let mut sql = Sql::new(DbBackend::Sqlite, format!("UPDATE OR ABORT {} SET ", table.source));
        // A lone row may be very large, and a join would copy it twice more.
        let rows = match <[Row; 1]>::try_from(rows) {
            Ok([row]) => {
                for (index, (column, cell)) in columns.iter().zip(row.cells).enumerate() {
                    sql.separate(index, ", ").push(&column.quoted).push(" = ").bind(cell);
                }
                table.match_key(sql.push(" WHERE "), &row.key);
                return sql;
            }
            Err(rows) => rows,
        };
        for (index, column) in columns.iter().enumerate() {
            let place = table.key.len() + index + 1;
            sql.separate(index, ", ").push(&format!("{} = u.column{place}", column.quoted));
        }
        sql.push(" FROM (VALUES (");
        for (index, row) in rows.into_iter().enumerate() {
            sql.separate(index, "), (");
            for (index, cell) in row.key.into_iter().chain(row.cells).enumerate() {
                sql.separate(index, ", ").bind(cell);
            }
        }
        sql.push(")) u WHERE ");
        for (index, part) in table.key.iter().enumerate() {
            sql.separate(index, " AND ").push(&format!("{} = u.column{}", part.sql, index + 1));
        }
        sql
    }

    async fn begin_deletes(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        if db.number("SELECT foreign_keys FROM pragma_foreign_keys").await? == 0 {
            return Ok(Some(
                "foreign keys are off on this connection, so dependent rows would be left behind"
                    .into(),
            ));
        }
        // SQLite's own error names no constraint, so they are checked by `violations`.
        db.run("PRAGMA defer_foreign_keys = ON").await.map(|()| None)
    }

    async fn violations(&self, db: Db<'_>) -> Result<Vec<(String, u64)>, DbErr> {
        let query = "
            SELECT 'the foreign key from ' || v.\"table\" || '(' || (SELECT group_concat(f.\"from\", ', ')
                FROM pragma_foreign_key_list(v.\"table\") f WHERE f.id = v.fkid) || ') to ' || v.parent, count(*)
            FROM pragma_foreign_key_check v GROUP BY v.\"table\", v.fkid";
        let rows: Vec<(String, i64)> = db.query(query, vec![]).await?;
        Ok(rows.into_iter().map(|(constraint, rows)| (constraint, rows.unsigned_abs())).collect())
    }

    /// Only a `STRICT` table needs this. SQLite cannot change a type, so the column is replaced.
    async fn widen(
        &self,
        _: Db<'_>,
        table: &Table,
        column: &Column,
        _: Storage,
        _: u64,
    ) -> Result<Vec<String>, DbErr> {
        let (name, old, new) =
            (&table.quoted, &column.quoted, self.quote(&format!("{}_dbcrypt", column.name)));
        let constraint = if column.nullable { "" } else { " NOT NULL DEFAULT ''" };
        Ok(vec![
            format!("ALTER TABLE {name} ADD COLUMN {new} ANY{constraint}"),
            format!("UPDATE {name} SET {new} = {old}"),
            format!("ALTER TABLE {name} DROP COLUMN {old}"),
            format!("ALTER TABLE {name} RENAME COLUMN {new} TO {old}"),
        ])
    }

    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String> {
        let allowed = super::guard_condition(self, column, &self.quote(&keys.table), |prefix| {
            format!("CAST({prefix} AS BLOB)")
        });
        let (quoted, message) = (&column.quoted, super::guard_message(table, column));
        let changed = format!("NEW.{quoted} IS NOT OLD.{quoted} COLLATE BINARY AND ");
        [("i", "INSERT".to_owned(), ""), ("u", format!("UPDATE OF {quoted}"), &changed)]
            .map(|(suffix, event, changed)| {
                format!(
                    "CREATE TRIGGER IF NOT EXISTS {} BEFORE {event} ON {} \
                     WHEN NEW.{quoted} IS NOT NULL AND {changed}NOT {allowed} \
                     BEGIN SELECT RAISE(ABORT, '{message}'); END",
                    self.qualified(&table.name.sibling(&format!("{name}_{suffix}"))),
                    self.quote(&table.name.table),
                )
            })
            .into()
    }
}
