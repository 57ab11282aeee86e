//! PostgreSQL.

mod altering;
mod assertions;
mod clearing;
mod definitions;
mod dependents;
mod durability;
mod guards;
mod indexes;
mod marks;
mod objects;
mod packed;
mod replication;
mod rewriting;
mod schema;
mod server;
mod state_tables;
mod values;
mod writers;

use sea_orm::DbBackend;

const BACKEND: DbBackend = DbBackend::Postgres;

pub(super) struct Postgres;
