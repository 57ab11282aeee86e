//! MySQL and MariaDB.

mod altering;
mod assertions;
mod clearing;
mod definitions;
mod dependents;
mod durability;
mod guards;
mod indexes;
mod marks;
mod queueing;
mod replication;
mod rewriting;
mod schema;
mod server;
mod session;
mod state_tables;
mod values;
mod writers;

use sea_orm::DbBackend;

pub use assertions::width_check;

const BACKEND: DbBackend = DbBackend::MySql;

pub(super) struct MySql;
