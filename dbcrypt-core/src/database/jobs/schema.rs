//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::ColumnName;
use crate::database::{Db, ForeignKey, Table, TableName};

/// The tables that a scan has to search.
#[derive(Default)]
pub struct Inventory {
    pub tables: Vec<TableName>,
    /// Schemas that may hold tables the role cannot list.
    pub unlisted: Vec<String>,
}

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
    /// Describes a table, or returns `None` if there is none.
    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr>;

    /// Whether there is a table of this name in the default schema. Cheaper than `describe`.
    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr>;

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr>;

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
