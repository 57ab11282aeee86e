//! A secret for each owner, in a second database. Depend on `dbcrypt`, not on this crate.
//!
//! It promises that a secret is committed before any value is written under it, that none is made in
//! place of a lost one, and that a missing secret never counts as erased.
//!
//! `store` has the SQL of that database, and `ledger` what the application's database records of it.
//! `link` holds the two against each other, and `instance` puts a cache before that for SeaORM's hooks.

mod bulk;
mod cache;
mod copy;
mod fault;
mod instance;
mod ledger;
mod link;
mod memory;
mod operator;
mod start;
mod state;
mod store;

pub use bulk::{load, prepare};
pub use link::Standing;
pub use operator::Operator;
pub use state::{Purpose, State, States};
