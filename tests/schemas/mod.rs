//! The bulk operations, on schemas and servers that get in their way.

mod addressing;
mod altering;
pub mod dependents;
mod indirect_dependents;
mod mysql_tables;
mod primary_keys;
mod reading_back;
mod rejected_rows;
mod server_settings;
