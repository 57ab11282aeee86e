//! What `init` checks and records, and the lease that it keeps.

mod idling;
mod leases;
mod sampling;
mod side_by_side;
mod start_checks;
pub mod starting;
