//! PostgreSQL.

mod altering;
mod assertions;
mod clearing;
mod dependents;
mod guards;
mod objects;
mod rewriting;
mod schema;
mod server;
mod state_tables;
mod values;
mod writers;

use sea_orm::DbBackend;

const BACKEND: DbBackend = DbBackend::Postgres;

pub(super) struct Postgres;
