//! What SeaORM shows only in its `Debug` text.

use sea_orm::sea_query::{IntoTableRef, Query, SelectStatement, TableRef};
use sea_orm::{DatabaseConnection, DbBackend};

/// The tables that a query reads, with their aliases.
pub(crate) struct TablesOf(String);

impl TablesOf {
    pub fn query(query: &SelectStatement) -> Self {
        Self(format!("{query:?}"))
    }

    pub fn include(&self, table: &TableRef) -> bool {
        self.0.contains(&format!("{table:?}"))
    }
}

pub(super) fn shows_tables() -> bool {
    let table = || "probe".into_table_ref();
    let tables = TablesOf::query(Query::select().from(table().alias("other")));
    tables.include(&table().alias("other")) && !tables.include(&table())
}

/// The kind of sqlx pool that a connection is. SeaORM's accessors panic on any other.
pub(super) fn pool_kind(connection: &DatabaseConnection) -> Option<DbBackend> {
    let text = format!("{:?}", connection.inner);
    let kinds = [
        ("SqlxMySql", DbBackend::MySql),
        ("SqlxPostgres", DbBackend::Postgres),
        ("SqlxSqlite", DbBackend::Sqlite),
    ];
    kinds.into_iter().find(|(start, _)| text.starts_with(start)).map(|(_, backend)| backend)
}

pub(super) fn shows_kind_of(connection: &DatabaseConnection) -> bool {
    let is_other = ["Mock", "Proxy", "Rusqlite"]
        .iter()
        .any(|kind| format!("{:?}", connection.inner).starts_with(kind));
    is_other || pool_kind(connection) == Some(connection.get_database_backend())
}
