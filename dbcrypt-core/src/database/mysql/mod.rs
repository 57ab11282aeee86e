//! MySQL and MariaDB.

mod schema;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use sea_orm::sqlx::error::DatabaseError;
use sea_orm::{DbBackend, DbErr, IsolationLevel, Value};

use super::{
    Class, Column, Dialect, ForeignKey, Inventory, Limits, Row, StateTypes, Table, TableName,
};
use crate::ColumnName;
use crate::cipher::format::Storage;
use crate::database::{Cell, Db, Failure, Sql};

pub(super) struct MySql;

/// Room in a packet for a statement's text and keys.
const PACKET_RESERVE: u64 = 16 << 10;

/// An expression that is NULL, and on MySQL fails the statement if `length` bytes would be cut
/// short, padded or coerced in `column`. An overflow is an error in every `sql_mode`, and its
/// message quotes the name. Other databases see a comment.
pub fn width_check(column: &ColumnName, length: usize) -> String {
    let text = |name: &str| format!("_utf8mb4 x'{}'", hex::encode(name));
    format!(
        "/*! IF(~0 + (ascii('dbcrypt_error_value_too_long_for_column') > 0 AND EXISTS (\
         SELECT 1 FROM information_schema.columns WHERE table_schema = {} AND table_name = {} AND column_name = {} \
         AND (data_type NOT REGEXP 'char|text|blob|varbinary' OR character_maximum_length < {length}))), NULL, NULL), */ NULL",
        column.schema.as_deref().map_or("DATABASE()".into(), text),
        text(&column.table),
        text(&column.column),
    )
}

#[async_trait]
impl Dialect for MySql {
    fn quote(&self, name: &str) -> String {
        format!("`{}`", name.replace('`', "``"))
    }

    fn may_truncate(&self) -> bool {
        true
    }

    fn hides_ungranted(&self) -> bool {
        true
    }

    fn classify(&self, error: &dyn DatabaseError) -> Failure {
        // Without the driver's type, the error number is only in the text, which starts with it.
        match error.to_string().split([' ', ':']).next().unwrap_or_default() {
            "1020" | "1205" | "1213" | "1412" | "3572" => Failure::Locked,
            "1040" | "1053" | "1317" | "1927" | "4031" => Failure::Disconnected,
            "1049" | "1146" => Failure::Missing,
            "1044" | "1142" | "1143" => Failure::Denied,
            _ => Failure::Other,
        }
    }

    fn now(&self) -> &'static str {
        "(TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(3)) DIV 1000)"
    }

    /// With its zone it would be sent as a `timestamp`, which turns into NULL from 2038.
    fn instant(&self, at: DateTime<Utc>) -> Value {
        at.naive_utc().into()
    }

    fn role(&self) -> &'static str {
        "CURRENT_USER()"
    }

    fn state_types(&self) -> StateTypes {
        StateTypes {
            name: "varchar(190)",
            text: "longtext",
            bytes: "blob",
            time: "datetime",
            serial_key: "bigint AUTO_INCREMENT PRIMARY KEY",
            table_options: "ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin",
        }
    }

    fn if_absent(&self, column: &str) -> String {
        format!("ON DUPLICATE KEY UPDATE {column} = {column}")
    }

    async fn limits(&self, db: Db<'_>) -> Result<Limits, DbErr> {
        let query = "SELECT CAST(@@max_allowed_packet AS SIGNED), CAST(@@sql_mode NOT LIKE '%STRICT%' AS SIGNED)";
        let (packet, lenient): (i64, i64) =
            db.query(query, vec![]).await?.pop().unwrap_or_default();
        let packet = packet.unsigned_abs();
        Ok(Limits {
            statement_bytes: packet - PACKET_RESERVE.min(packet / 2),
            lenient: lenient != 0,
        })
    }

    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
        schema::describe(db, name).await
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query = "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?";
        Ok(!db.query::<String>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr> {
        schema::inventory(db, schemas).await
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT k.table_schema, k.table_name, k.column_name, k.referenced_table_schema,
                k.referenced_table_name, k.referenced_column_name, r.delete_rule
            FROM information_schema.key_column_usage k JOIN information_schema.referential_constraints r
                ON r.constraint_schema = k.constraint_schema AND r.constraint_name = k.constraint_name
                AND r.table_name = k.table_name
            WHERE k.referenced_table_name IS NOT NULL";
        Ok(db.query(query, vec![]).await?.into_iter().map(ForeignKey::from_row).collect())
    }

    fn slice(&self, column: &Column, start: usize, length: usize) -> String {
        as_bytes(column, &format!("SUBSTRING({}, {start}, {length})", column.sql))
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String {
        format!("INSTR({}, {}) > 0", as_bytes(column, &column.sql), self.literal(column, ascii))
    }

    /// Spelled out, because MariaDB uses no index for a comparison of rows.
    fn compare_key(&self, sql: &mut Sql, table: &Table, operator: &str, key: &[Cell]) {
        for (index, (part, cell)) in table.key.iter().zip(key).enumerate() {
            let is_last = index + 1 == key.len();
            let operator = if is_last { operator } else { operator.trim_end_matches('=') };
            part.bind(sql.push(&format!("({} {operator} ", part.sql)), cell);
            if !is_last {
                part.bind(sql.push(&format!(" OR {} = ", part.sql)), cell);
                sql.push(" AND ");
            }
        }
        sql.push(&")".repeat(key.len()));
    }

    fn row_lock(&self, wait: bool) -> &'static str {
        if wait { " FOR UPDATE" } else { " FOR UPDATE NOWAIT" }
    }

    async fn await_writers(&self, _: Db<'_>, _: &[&Table]) -> Result<bool, DbErr> {
        Ok(true)
    }

    fn scan_isolation(&self) -> Option<IsolationLevel> {
        Some(IsolationLevel::ReadUncommitted)
    }

    /// `CASE` is searched from the top for each row, so statements stay short.
    fn rows_per_statement(&self, cells_per_row: usize) -> usize {
        (60_000 / (cells_per_row * cells_per_row)).clamp(1, 100)
    }

    /// Not a join with a derived table: that would give the values a column type, and with it a
    /// width at which they could be cut.
    fn update(&self, table: &Table, columns: &[&Column], mut rows: Vec<Row>) -> Sql {
        let mut sql = Sql::new(DbBackend::MySql, format!("UPDATE {} SET ", table.source));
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

    fn delete_where(&self, table: &Table) -> String {
        format!("DELETE t FROM {} WHERE ", table.source)
    }

    async fn begin_deletes(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let off = db.number("SELECT CAST(@@foreign_key_checks AS SIGNED)").await? == 0;
        Ok(off.then(|| "foreign_key_checks is off, so dependent rows would be left behind".into()))
    }

    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        column.class == Class::Binary || (column.class, storage) == (Class::Text, Storage::Text)
    }

    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        storage: Storage,
        needed: u64,
    ) -> Result<Vec<String>, DbErr> {
        schema::widen(db, table, column, storage, needed).await
    }

    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String> {
        let allowed = super::guard_condition(self, column, &self.qualified(keys), |prefix| {
            format!("CAST({prefix} AS BINARY)")
        });
        let (quoted, message) = (&column.quoted, super::guard_message(table, column));
        let changed =
            format!("NOT (CAST(NEW.{quoted} AS BINARY) <=> CAST(OLD.{quoted} AS BINARY)) AND ");
        [("i", "INSERT", ""), ("u", "UPDATE", &changed)]
            .map(|(suffix, event, changed)| {
                format!(
                    "CREATE TRIGGER IF NOT EXISTS {} BEFORE {event} ON {} FOR EACH ROW \
                     IF NEW.{quoted} IS NOT NULL AND {changed}NOT {allowed} THEN \
                     SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = '{message}'; END IF",
                    self.qualified(&table.name.sibling(&format!("{name}_{suffix}"))),
                    table.quoted,
                )
            })
            .into()
    }
}

/// Out of reach of collations, which ignore case and trailing spaces, and of wide character sets.
fn as_bytes(column: &Column, expression: &str) -> String {
    match column.class {
        Class::Binary => expression.to_owned(),
        _ => format!("CAST(CONVERT({expression} USING utf8mb4) AS BINARY)"),
    }
}
