//! Checked connections for `dbcrypt`. Depend on that crate, not on this one.
//!
//! SeaORM's hooks see one value, and never its statement. A connection sees the statement. `reading`
//! works out once what a text does to encrypted columns, and `demand` checks its parameters each time.

mod cache;
mod connection;
mod demand;
mod reading;
mod refusal;
mod watch;

pub use connection::{Checked, checked};
pub use watch::watch;

/// Reads a text as a checked connection does, with no table described. For fuzzing.
#[doc(hidden)]
pub fn is_accepted(backend: sea_orm::DbBackend, sql: &str) -> bool {
    watch::check(&sea_orm::Statement::from_string(backend, sql)).is_ok()
}
