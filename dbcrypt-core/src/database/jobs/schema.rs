//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::{Db, ForeignKey, Table, TableName};

/// The tables that a scan has to search.
#[derive(Default)]
pub struct Inventory {
    pub tables: Vec<TableName>,
    /// Schemas that may hold tables the role cannot list.
    pub unlisted: Vec<String>,
}

#[async_trait]
pub trait Schema: Send + Sync {
    /// Describes a table, or returns `None` if there is none.
    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr>;

    /// Whether there is a table of this name in the default schema. Cheaper than `describe`.
    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr>;

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr>;

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr>;

    /// Whether `describe` leaves out what the role has no grant on.
    fn hides_ungranted(&self) -> bool {
        false
    }
}
