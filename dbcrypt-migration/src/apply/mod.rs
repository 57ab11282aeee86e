//! Carries out a plan. Whatever changes a value, a table or the catalog is here.

mod converge;
mod declare;
mod definitions;
mod footprint;
mod purge;

pub(crate) use converge::{
    Verification, exclude_writers, preview, preview_by_count, rewrite, rewrite_again, verify,
};
pub(crate) use declare::{declare, former_types};
pub(crate) use definitions::{alter, guard, unguard};
pub(crate) use footprint::{Footprint, record};
pub(crate) use purge::purge;
