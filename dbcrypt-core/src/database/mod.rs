//! All the SQL that dbcrypt writes itself, and all that differs between the databases.
//!
//! It promises that a name is always quoted, that a value is always bound, and that values are
//! compared as bytes. Statements on a user's table call it `t`.
//!
//! The imports run one way: statements and connections, descriptions of tables, the traits in
//! `jobs`, and the three folders that implement them.

mod cell;
mod connection;
mod definitions;
mod dependencies;
mod failure;
mod jobs;
mod mark;
mod mysql;
mod postgres;
mod references;
mod reported;
mod rows;
mod scrub;
mod search_path;
mod sqlite;
mod statement;
mod table;
mod tokens;

use sea_orm::DbBackend;

pub use cell::{Cell, CellType};
pub use connection::Db;
pub use dependencies::Dependencies;
pub use failure::{Failure, Retry};
pub use jobs::*;
pub use mark::Mark;
pub use mysql::width_check;
pub(crate) use reported::Reported;
pub use rows::{Row, Rows};
pub use search_path::set_search_path;
pub use statement::{Sql, is_own_statement};
pub use table::{
    Affinity, Class, Column, FOREIGN_TABLE, ForeignKey, KeyPart, OnDelete, Table, TableName,
};

/// Gives a connection a method for each job, which returns its database's way of doing it.
macro_rules! jobs {
    ($($method:ident: $job:ident),+) => {
        impl Db<'_> {$(
            pub fn $method(self) -> &'static dyn $job {
                match self.backend() {
                    DbBackend::Postgres => &postgres::Postgres,
                    DbBackend::MySql => &mysql::MySql,
                    _ => &sqlite::Sqlite,
                }
            }
        )+}
    };
}

jobs!(
    altering: Altering,
    clearing: Clearing,
    dependents: Dependents,
    durability: Durability,
    guards: Guards,
    indexes: Indexes,
    marks: Marks,
    replication: Replication,
    rewriting: Rewriting,
    schema: Schema,
    server: Server,
    state_tables: StateTables,
    values: Values,
    writers: Writers
);

/// The assertions for statements that go to this kind of database or, without one, to any.
pub fn assertions(backend: Option<DbBackend>) -> &'static dyn Assertions {
    match backend {
        Some(DbBackend::Postgres) => &postgres::Postgres,
        Some(DbBackend::MySql) => &mysql::MySql,
        Some(DbBackend::Sqlite) => &sqlite::Sqlite,
        _ => &jobs::assertions::AnyDatabase,
    }
}

/// The search indexes of this kind of database, for a statement that is built without a connection.
pub(crate) fn indexes(backend: DbBackend) -> &'static dyn Indexes {
    match backend {
        DbBackend::Postgres => &postgres::Postgres,
        DbBackend::MySql => &mysql::MySql,
        _ => &sqlite::Sqlite,
    }
}
