//! The one bulk engine. It walks a table in key order, shows each value to a task, and writes what
//! the task returns.
//!
//! Any step may make a pass that reads. One that writes takes the operation's lease.
//!
//! A batch locks its rows, rewrites them, reads them back and commits. So a concurrent write is
//! either seen or comes afterwards, and a killed run leaves whole batches behind.

mod batch;
mod confirm;
mod conversion;
mod moving;
mod page;
mod pass;
mod ranges;
mod read_back;
mod tally;
mod write;

pub(crate) use confirm::{Coverage, RowCounts, out_of_order};
pub(crate) use conversion::Conversion;
pub(crate) use moving::Moved;
pub(crate) use page::Page;
pub(crate) use pass::Pass;
pub(crate) use ranges::push_range;
pub(crate) use tally::{Tally, name_row};
