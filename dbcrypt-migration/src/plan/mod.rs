//! What an operation is asked to do: its request, the columns that this means, and what is to
//! become of each value. Nothing here writes.

pub mod changes;
mod claim;
pub mod columns;
mod effects;
pub mod foreign;
pub mod guards;
pub mod indexes;
pub mod intent;
mod labels;
pub mod made_up;
pub mod pins;
pub mod plain_type;
mod subject;
pub mod trust;

pub(crate) use claim::Claim;
pub(crate) use effects::{Destroys, Effects, NeedsKeys, Reads};
pub(crate) use labels::Labels;
pub(crate) use subject::{PlannedTable, Subject};
