//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::ColumnName;
use crate::database::{Db, ForeignKey, Table, TableName};

/// The tables that a scan has to search.
#[derive(Default)]
pub struct Inventory {
    pub tables: Vec<ListedTable>,
    /// Schemas that may hold tables the role cannot list.
    pub unlisted: Vec<String>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct ListedTable {
    pub name: TableName,
    /// Where its rows were stored when it was listed, if the database tells.
    pub stamp: String,
    /// Whether it is in another database of the server, which has no encrypted column.
    pub is_outlying: bool,
    pub engine: Engine,
}

/// How a table's storage engine takes part in transactions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Transactional,
    /// No snapshot covers it.
    Plain,
    /// No snapshot covers it, and a transaction that has read it can make no more savepoints.
    Aria,
}

impl ListedTable {
    pub fn named(name: TableName) -> Self {
        Self { name, stamp: String::new(), is_outlying: false, engine: Engine::Transactional }
    }
}

/// The text of a default, a check, a view, a trigger or the like. It may hold a value as a constant.
pub struct Definition {
    /// Such as `default` or `trigger`.
    pub kind: String,
    /// For a default, the column's name.
    pub name: String,
    /// The table that it is defined on, or else its own full name.
    pub home: TableName,
    pub text: Vec<u8>,
}

impl Definition {
    /// From its kind, its name, its home's schema and name, and its text.
    pub(in crate::database) fn from_row(row: DefinitionRow) -> Self {
        let [kind, name, schema, home] =
            [row.0, row.1, row.2, row.3].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { kind, name, home: TableName::new(schema, home), text: row.4.unwrap_or_default() }
    }
}

/// All as bytes, which need no common collation.
pub(in crate::database) type DefinitionRow = (Vec<u8>, Vec<u8>, Vec<u8>, Vec<u8>, Option<Vec<u8>>);

/// Why a column is not to be seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    /// It does not exist.
    Missing,
    /// It may exist, and this role has no grant on it.
    Denied,
    /// It is in a SQLite file that this connection has not attached.
    Detached,
}

#[async_trait]
pub trait Schema: Send + Sync {
    /// Describes each table, or gives `None` if there is none, in a few queries for them all.
    async fn describe_all(
        &self,
        db: Db<'_>,
        names: &[TableName],
    ) -> Result<Vec<Option<Table>>, DbErr>;

    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
        Ok(self.describe_all(db, std::slice::from_ref(name)).await?.pop().flatten())
    }

    /// Whether there is a table of this name in the default schema. Cheaper than `describe`.
    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr>;

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr>;

    /// The definitions that this role can see, wherever the inventory looks for tables.
    async fn definitions(&self, db: Db<'_>, schemas: &[String]) -> Result<Vec<Definition>, DbErr>;

    /// Keeps DDL away from a table until the transaction or savepoint `db` ends, waiting up to half
    /// a minute for it. Returns whether its name still leads to the rows that were listed.
    async fn hold(&self, _db: Db<'_>, _table: &ListedTable) -> Result<bool, DbErr> {
        Ok(true)
    }

    /// Whether `hold` cannot tell that, so that every table has to be held before any is read.
    fn must_hold_all(&self) -> bool {
        false
    }

    /// The schemas with state tables that are not this connection's.
    async fn other_state(&self, _db: Db<'_>) -> Result<Vec<String>, DbErr> {
        Ok(Vec::new())
    }

    /// Whether schemas are databases, each of which is usually a deployment of its own.
    fn are_schemas_separate(&self) -> bool {
        false
    }

    /// Whether a unique index of the table has an expression among its parts.
    async fn has_unique_expression(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr>;

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr>;

    /// Whether tables that this role cannot see may have foreign keys that it cannot see either.
    async fn hides_foreign_keys(&self, _db: Db<'_>) -> Result<bool, DbErr> {
        Ok(false)
    }

    /// Why `describe` does not show a column.
    async fn absence(&self, _db: Db<'_>, _name: &ColumnName) -> Result<Absence, DbErr> {
        Ok(Absence::Missing)
    }
}
