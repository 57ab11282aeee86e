//! The bulk operations, on schemas and servers that get in their way.

mod addressing;
mod altering;
pub mod dependents;
mod primary_keys;
mod reading_back;
mod server_settings;
