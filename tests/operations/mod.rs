//! The bulk operations, on ordinary schemas.

pub mod adopting;
mod atomic_rotation;
mod clearing;
mod concurrent_rotation;
mod forged_catalog;
mod guarding;
mod importing;
mod leaving;
mod masking;
pub mod moving_unique;
mod previewing;
mod purging;
mod relabelling;
pub mod rotation;
mod running_together;
mod untrusted_text;
