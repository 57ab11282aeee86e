//! The one bulk engine. It walks a table in key order, shows each value to a task, and writes what
//! the task returns.
//!
//! Anyone may make a pass that reads. Whatever writes takes a [`Plan`](crate::inspect::Plan).
//!
//! A batch locks its rows, rewrites them, reads them back and commits. So a concurrent write is
//! either seen or comes afterwards, and a killed run leaves whole batches behind.

mod batch;
mod confirm;
mod converge;
mod declare;
mod definitions;
mod footprint;
mod pace;
mod page;
mod pass;
mod purge;
mod ranges;
mod read_back;
mod tally;
mod write;

pub(crate) use converge::{
    Verification, exclude_writers, preview, preview_by_count, rewrite, rewrite_again, verify,
};
pub(crate) use declare::{declare, former_types};
pub(crate) use definitions::{alter, guard, unguard};
pub(crate) use footprint::{Footprint, record};
pub(crate) use pace::Pace;
pub(crate) use pass::Pass;
pub(crate) use purge::purge;
pub(crate) use tally::name_row;
