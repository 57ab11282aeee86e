//! What SeaORM offers only for the drivers that the application has picked.
//!
//! This crate picks none. Where a driver is absent, so is SeaORM's method, and the one of the same
//! name in [`WithoutDriver`] or [`WithoutPool`] is called instead.

use sea_orm::{DatabaseConnection, DbBackend, QueryResult};

#[allow(dead_code)]
trait WithoutDriver {
    fn try_as_mysql_row(&self) -> Option<&()> {
        None
    }

    fn try_as_pg_row(&self) -> Option<&()> {
        None
    }

    fn try_as_sqlite_row(&self) -> Option<&()> {
        None
    }
}

impl WithoutDriver for QueryResult {}

#[allow(dead_code)]
trait WithoutPool {
    fn get_sqlite_connection_pool(&self) -> &Self {
        self
    }

    fn is_closed(&self) -> bool {
        false
    }
}

impl WithoutPool for DatabaseConnection {}

/// The kinds of database that the program can connect to.
pub(crate) fn linked() -> Vec<DbBackend> {
    fn has_rows<Row>(_: impl Fn(&QueryResult) -> Option<&Row>) -> bool {
        size_of::<Row>() > 0
    }
    let all = [
        (DbBackend::MySql, has_rows(|row| row.try_as_mysql_row())),
        (DbBackend::Postgres, has_rows(|row| row.try_as_pg_row())),
        (DbBackend::Sqlite, has_rows(|row| row.try_as_sqlite_row())),
    ];
    all.into_iter().filter_map(|(backend, is_linked)| is_linked.then_some(backend)).collect()
}

pub(crate) fn backend_of(row: &QueryResult) -> DbBackend {
    match (row.try_as_mysql_row(), row.try_as_sqlite_row()) {
        (Some(_), _) => DbBackend::MySql,
        (_, Some(_)) => DbBackend::Sqlite,
        _ => DbBackend::Postgres,
    }
}

/// Whether it is a SQLite pool that has been closed. It asks for no connection.
pub(crate) fn is_closed_sqlite_pool(connection: &DatabaseConnection) -> bool {
    // SeaORM's method panics on any other connection.
    format!("{:?}", connection.inner).starts_with("SqlxSqlite")
        && connection.get_sqlite_connection_pool().is_closed()
}
