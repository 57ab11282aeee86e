//! The bulk operations, on ordinary schemas.

pub mod adopting;
mod atomic_rotation;
mod concurrent_rotation;
mod guarding;
mod importing;
mod leaving;
mod purging;
mod relabelling;
pub mod rotation;
mod untrusted_text;
