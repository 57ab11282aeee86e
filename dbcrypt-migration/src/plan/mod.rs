//! What an operation is asked to do: its request, the columns that this means, and what is to
//! become of each value. Nothing here writes.

pub mod changes;
pub mod columns;
pub mod foreign;
pub mod guards;
pub mod intent;
mod subject;

pub(crate) use subject::{PlannedTable, Subject};
