//! What a running operation tells its observer.

use std::fmt;

/// Where a long operation is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress<'a> {
    /// What it is doing.
    pub phase: Phase,
    /// The table, or what is being waited for.
    pub subject: &'a str,
    /// Rows of the table that have been passed.
    pub done: u64,
    /// Rows of the table. For a large one it is the server's estimate.
    pub total: Option<u64>,
}

/// A stage of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Waiting for a lease, a transaction or a replica.
    Waiting,
    /// Changing values.
    Rewriting,
    /// Reading values.
    Verifying,
    /// Searching for a key's values outside the catalog.
    Scanning,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Waiting => "waiting for",
            Self::Rewriting => "rewriting",
            Self::Verifying => "verifying",
            Self::Scanning => "scanning",
        })
    }
}
