//! When a key is safe to delete, and what is kept of it.

mod kept_keys;
mod proving;
mod readers;
pub mod scanning;
