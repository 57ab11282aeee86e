//! The checks that come before any write.

pub(crate) mod instances;
