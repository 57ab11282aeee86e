//! SQLite.

mod altering;
mod assertions;
mod clearing;
mod dependents;
mod durability;
mod guards;
mod indexes;
mod marks;
mod packed;
mod replication;
mod rewriting;
mod schema;
mod server;
mod state_tables;
mod values;
mod writers;

use sea_orm::DbBackend;

const BACKEND: DbBackend = DbBackend::Sqlite;

pub(super) struct Sqlite;
