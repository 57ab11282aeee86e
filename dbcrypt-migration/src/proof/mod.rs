//! The proof that a key is no longer needed.

pub(crate) mod scan;
