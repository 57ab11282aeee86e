//! Carries out a plan. Whatever changes a value, a table or the catalog is here.

mod converge;
mod definitions;
mod footprint;
mod indexes;
mod job;
mod mask;
mod purge;
mod record;
mod unique;

pub(crate) use converge::{
    Reading, Verification, rewrite, rewrite_again, rewrite_for_proof, verify_for_proof,
};
pub(crate) use definitions::{alter, guard, unguard};
pub(crate) use indexes::set_indexes;
pub(crate) use job::Job;
pub(crate) use mask::mask;
pub(crate) use purge::purge;
pub(crate) use record::{confirm, record, record_folding};
pub(crate) use unique::exclude_writers;
