//! All that can keep an operation from being proven, each with its remedy.

use dbcrypt_core::database::TableName;
use dbcrypt_core::escape::argument;
use dbcrypt_core::{Checksum, ColumnName};

use crate::Finding;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Doubt {
    #[error("{0}")]
    Found(Finding),
    #[error("{name} is not proven: {why}")]
    Unexamined { name: String, why: String },
    #[error(
        "{table} is not proven: {why}. Use a role that sees all of it, or pass `--ignore {}`",
        argument(all)
    )]
    Unsearched { table: TableName, why: &'static str, all: ColumnName },
    #[error(
        "database {0} is not proven: this role lacks SELECT on all of it, so tables may be hidden"
    )]
    Unlisted(String),
    #[error(
        "{values} values of {table} were written in the old form meanwhile; stop what writes them, and run this again"
    )]
    StillWritten { table: TableName, values: u64 },
    #[error(
        "not proven: a transaction that wrote to an encrypted table is still open; end it, and run this again"
    )]
    OpenTransaction,
    #[error("{0} is in an attached database, whose triggers cannot read dbcrypt_keys")]
    Unguardable(ColumnName),
    #[error(
        "an instance or another operation wrote with key {0} meanwhile, so no key was retired; see `dbcrypt status`"
    )]
    Reopened(Checksum),
    #[error(
        "the unique column {column} is still written under key {key}; `dbcrypt rotate` moves it"
    )]
    Pinned { column: ColumnName, key: Checksum },
}

impl Doubt {
    pub fn unexamined(name: impl ToString, why: impl ToString) -> Self {
        Self::Unexamined { name: name.to_string(), why: why.to_string() }
    }

    /// Whether it is a value in an encrypted column, which rewriting again can move.
    pub fn is_late_value(&self) -> bool {
        matches!(self, Self::Found(finding) if finding.cataloged)
    }
}
