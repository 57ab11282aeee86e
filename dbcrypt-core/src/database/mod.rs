//! Everything that differs between SQLite, PostgreSQL and MySQL.
//!
//! Statements on a user's table call it `t`.

mod cell;
mod connection;
mod failure;
mod mysql;
mod postgres;
mod sqlite;
mod table;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use sea_orm::sqlx::error::DatabaseError;
use sea_orm::{DbBackend, DbErr, IsolationLevel, TransactionOptions, Value};

pub use cell::{Cell, CellType};
pub use connection::{Db, Sql};
pub use failure::{Failure, Retry, scrub};
pub use mysql::width_check;
pub use table::{Class, Column, ForeignKey, KeyPart, OnDelete, Row, Table, TableName};

use crate::cipher::format::Storage;

/// What a guard says when it refuses. It names the column and never the value.
fn guard_message(table: &Table, column: &Column) -> String {
    let name = format!("{}.{}", table.name.table, column.name);
    let name: String = name.chars().filter(|c| !"'\\%$".contains(*c)).take(60).collect();
    format!("dbcrypt guard: {name} takes only values encrypted under an active key")
}

pub fn of(backend: DbBackend) -> &'static dyn Dialect {
    match backend {
        DbBackend::Postgres => &postgres::Postgres,
        DbBackend::MySql => &mysql::MySql,
        _ => &sqlite::Sqlite,
    }
}

/// Column types for the state tables.
pub struct StateTypes {
    /// Short, indexable and case-sensitive.
    pub name: &'static str,
    pub text: &'static str,
    pub bytes: &'static str,
    /// An instant, good beyond 2038.
    pub time: &'static str,
    pub serial_key: &'static str,
    pub table_options: &'static str,
}

/// Settings of the server that bound what may be written.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes of values in one statement.
    pub statement_bytes: u64,
    /// Whether a value that does not fit its column is cut or replaced instead of refused.
    pub lenient: bool,
}

/// The tables that a scan has to search.
#[derive(Default)]
pub struct Inventory {
    pub tables: Vec<TableName>,
    /// Schemas that may hold tables the role cannot list.
    pub unlisted: Vec<String>,
}

#[async_trait]
pub trait Dialect: Send + Sync {
    fn quote(&self, name: &str) -> String {
        format!("\"{}\"", name.replace('"', "\"\""))
    }

    fn placeholder(&self, _number: usize, text: &mut String) {
        text.push('?');
    }

    fn may_be_pooled(&self) -> bool {
        false
    }

    /// Whether the whole database has one writer at a time, and cells have types of their own.
    fn is_embedded(&self) -> bool {
        false
    }

    /// Whether a session can be set to cut values short instead of refusing them.
    fn may_truncate(&self) -> bool {
        false
    }

    /// Whether `describe` leaves out what the role has no grant on.
    fn hides_ungranted(&self) -> bool {
        false
    }

    /// Whether text may contain the NUL character.
    fn text_holds_nul(&self) -> bool {
        true
    }

    fn transaction(&self, level: IsolationLevel) -> TransactionOptions {
        TransactionOptions { isolation_level: Some(level), ..Default::default() }
    }

    fn classify(&self, error: &dyn DatabaseError) -> Failure;

    /// The server's clock, in milliseconds since 1970.
    fn now(&self) -> &'static str;

    /// A value for a column of [`StateTypes::time`].
    fn instant(&self, at: DateTime<Utc>) -> Value {
        at.into()
    }

    /// The database role, as text.
    fn role(&self) -> &'static str;

    fn state_types(&self) -> StateTypes;

    /// Makes `CREATE TABLE IF NOT EXISTS` safe against itself, for one transaction.
    fn install_lock(&self) -> Option<&'static str> {
        None
    }

    /// Ends an `INSERT` so that it does nothing if the primary key, which includes `column`, is taken.
    fn if_absent(&self, _column: &str) -> String {
        "ON CONFLICT DO NOTHING".into()
    }

    async fn limits(&self, _db: Db<'_>) -> Result<Limits, DbErr> {
        Ok(Limits { statement_bytes: 900 << 20, lenient: false })
    }

    /// Describes a table, or returns `None` if there is none.
    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr>;

    /// Whether there is a table of this name in the default schema. Cheaper than `describe`.
    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr>;

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr>;

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr>;

    /// The column's value, for reading.
    fn value(&self, column: &Column) -> String {
        column.sql.clone()
    }

    /// Part of the value, comparable byte for byte with [`literal`](Self::literal). Counts from 1.
    fn slice(&self, column: &Column, start: usize, length: usize) -> String;

    /// ASCII bytes, as a constant of the type that `slice` has.
    fn literal(&self, _column: &Column, ascii: &[u8]) -> String {
        format!("x'{}'", hex::encode(ascii))
    }

    fn starts_with(&self, column: &Column, ascii: &[u8]) -> String {
        format!("{} = {}", self.slice(column, 1, ascii.len()), self.literal(column, ascii))
    }

    fn contains(&self, column: &Column, ascii: &[u8]) -> String;

    /// The value's length in bytes.
    fn length(&self, column: &Column) -> String {
        format!("octet_length({})", self.value(column))
    }

    /// A faster way to run a query of a key and values, where the driver spends more on a row than
    /// the database does. `rest` is the query from `FROM` on. Returns `None` if it does not apply,
    /// as for a value of more than `limit` bytes.
    async fn fetch_packed(
        &self,
        _db: Db<'_>,
        _table: &Table,
        _columns: &[&Column],
        _limit: u64,
        _rest: Sql,
    ) -> Result<Option<Vec<Row>>, DbErr> {
        Ok(None)
    }

    /// Compares the table's key with `key`, in index order. `operator` is `>` or `<=`.
    fn compare_key(&self, sql: &mut Sql, table: &Table, operator: &str, key: &[Cell]) {
        sql.push(&format!("({}) {operator} (", table.key_list(|part| &part.sql)));
        for (index, (part, cell)) in table.key.iter().zip(key).enumerate() {
            part.bind(sql.separate(index, ", "), cell);
        }
        sql.push(")");
    }

    /// Ends a `SELECT` so that its rows are locked for rewriting.
    fn row_lock(&self, wait: bool) -> &'static str;

    /// Bounds lock waits for one transaction.
    fn lock_timeout(&self) -> Option<&'static str> {
        None
    }

    /// Keeps writers out of a table, and lets readers in, until the transaction ends.
    fn exclude_writers(&self, _quoted_table: &str) -> Option<String> {
        None
    }

    /// Waits for the transactions that have written to these tables to end. Returns `false` if
    /// some are still open after a bounded wait.
    async fn await_writers(&self, db: Db<'_>, tables: &[&Table]) -> Result<bool, DbErr>;

    /// The level at which a scan sees what `await_writers` could not wait for.
    fn scan_isolation(&self) -> Option<IsolationLevel> {
        None
    }

    /// How many rows one `update` or `delete` may carry.
    fn rows_per_statement(&self, cells_per_row: usize) -> usize;

    /// Sets `columns` of `rows`, which are in key order. No cell is NULL, and each is of its
    /// column's type.
    fn update(&self, table: &Table, columns: &[&Column], rows: Vec<Row>) -> Sql;

    /// `DELETE` up to and including `WHERE`.
    fn delete_where(&self, table: &Table) -> String {
        format!("DELETE FROM {} WHERE ", table.source)
    }

    /// Prepares a transaction in which deletes must honour foreign keys. Returns why it cannot.
    async fn begin_deletes(&self, _db: Db<'_>) -> Result<Option<String>, DbErr> {
        Ok(None)
    }

    /// Checks deferred foreign keys. Where the server's error would not name them, returns a
    /// description of each that is violated, and by how many rows.
    async fn violations(&self, _db: Db<'_>) -> Result<Vec<(String, u64)>, DbErr> {
        Ok(Vec::new())
    }

    /// Whether the column's type takes values of this storage.
    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        matches!(
            (column.class, storage),
            (Class::Any, _) | (Class::Text, Storage::Text) | (Class::Binary, Storage::Binary)
        )
    }

    /// The statements that make a column able to hold stored values of `needed` bytes.
    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        storage: Storage,
        needed: u64,
    ) -> Result<Vec<String>, DbErr>;

    /// The statements that install triggers, with names that start with `name`, to refuse what is
    /// not under an active key of `keys`.
    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String>;

    fn drop_guard(&self, table: &Table, trigger: &str) -> String {
        format!("DROP TRIGGER IF EXISTS {}", self.qualified(&table.name.sibling(trigger)))
    }

    fn qualified(&self, name: &TableName) -> String {
        match &name.schema {
            Some(schema) => format!("{}.{}", self.quote(schema), self.quote(&name.table)),
            None => self.quote(&name.table),
        }
    }
}

/// The condition under which a guard lets `NEW.column` in.
fn guard_condition(
    dialect: &dyn Dialect,
    column: &Column,
    keys: &str,
    as_slice: impl Fn(&str) -> String,
) -> String {
    let new = Column { sql: format!("NEW.{}", column.quoted), ..column.clone() };
    format!(
        "({length} >= {shortest} AND EXISTS (SELECT 1 FROM {keys} k WHERE k.retired_at IS NULL \
         AND ({text} = {text_prefix} OR {binary} = {binary_prefix})))",
        length = dialect.length(&new),
        shortest = Storage::Binary.stored_len(0),
        text = dialect.slice(&new, 1, 19),
        text_prefix = as_slice("k.text_prefix"),
        binary = dialect.slice(&new, 1, 16),
        binary_prefix = as_slice("k.binary_prefix"),
    )
}
