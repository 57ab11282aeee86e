//! Prefixes, ranges and order on encrypted fields. Import [`Search`], and call `.search()` on a query.
//!
//! The database narrows the rows by the query's own filters and by the fields' indexes. This process
//! decrypts the columns that decide, and keeps the best rows. So the result is always that of filtering and
//! sorting the decrypted rows in Rust.

mod column;
mod condition;
mod error;
mod narrowing;
mod order;
mod plan;
mod query;
mod scan;

pub use error::SearchError;
pub use query::{Search, SearchQuery, Searchable};
