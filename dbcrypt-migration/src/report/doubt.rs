//! All that can keep an operation from being proven, each with its remedy.
//!
//! A variant's name is its code and its fields are public, so neither may be renamed.

use dbcrypt_core::database::TableName;
use dbcrypt_core::escape::argument;
use dbcrypt_core::plural::Count;
use dbcrypt_core::{Checksum, ColumnName};
use serde::Serialize;

use super::{Finding, ObstacleReport};

#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[serde(tag = "code", content = "fields", rename_all = "snake_case")]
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
        "database {database} is not proven: this role lacks SELECT on all of it, so tables may be hidden"
    )]
    Unlisted { database: String },
    #[error(
        "{table} got {} in the old form meanwhile; stop what writes so, and run this again", Count(*values, "value")
    )]
    StillWritten { table: TableName, values: u64 },
    #[error(
        "the version history of {column} holds values of key {key} in {}, which no update reaches. Remove it with `DELETE HISTORY FROM {table}`, or give them up with `--ignore {}`", Count(*rows, "row"),
        argument(column)
    )]
    InHistory { column: ColumnName, table: String, key: Checksum, rows: u64 },
    #[error(
        "{column} belongs to a view, and shows values of key {key} in {}. Register the column that stores them, or give them up with `--ignore {}`", Count(*rows, "row"),
        argument(column)
    )]
    InView { column: ColumnName, key: Checksum, rows: u64 },
    #[error(
        "{column} is not proven: it belongs to a foreign table. Rotate the database that stores it, and then pass `--ignore {name}`",
        name = argument(column)
    )]
    Remote { column: ColumnName },
    #[error(
        "not proven: {table} was renamed, replaced or made during each search; run this again when the schema is at rest"
    )]
    Unsteady { table: TableName },
    #[error(
        "not proven: {transaction} is still open, and may commit an old value; end it, and run this again"
    )]
    OpenTransaction { transaction: String },
    #[error(
        "not proven: {transaction} holds a snapshot in which the old values still show; end it, and run this again"
    )]
    IdleSnapshot { transaction: String },
    #[error("not proven: {why}")]
    Blind { why: String },
    #[error(
        "not proven: {kind} {name} has not caught up, so it still holds old values; wait for it, and run this again"
    )]
    ReplicaBehind { kind: String, name: String },
    #[error("not proven: this server is a standby; ask the primary")]
    Standby,
    #[error(
        "not proven: this server, {server}, is not one whose locks and snapshots are known to show every value"
    )]
    UnknownServer { server: String },
    #[error(
        "not proven: no key is configured, so a value that was encrypted twice would go unseen; set DBCRYPT_KEYS"
    )]
    NoKeys,
    #[error(
        "not proven: schema {schema} has state tables of its own, which may have the old key in use. Rotate there too, with `--database-schema {name}`",
        name = argument(schema)
    )]
    OtherState { schema: String },
    #[error(
        "key {key} came into use meanwhile, so no key was retired; add it to the keys, and rotate again"
    )]
    NewKey { key: Checksum },
    #[error("{column} is unique, so it changes as a whole or not at all, and {why}")]
    NotSwitched { column: ColumnName, why: String },
    #[error(
        "check {check} would reject {} of {table}, such as {row}. It was added as NOT VALID, and applies to each update; correct those rows", Count(*rows, "row")
    )]
    BreaksCheck { check: String, table: TableName, rows: u64, row: String },
    #[error(
        "not proven: {table} is an Aria table, which cannot be searched inside a transaction; run this outside one"
    )]
    Aria { table: TableName },
    #[error("{column} is in an attached database, whose triggers cannot read dbcrypt_keys")]
    Unguardable { column: ColumnName },
    #[error(
        "an instance or another operation wrote with key {key} meanwhile, so no key was retired; see `dbcrypt status`"
    )]
    Reopened { key: Checksum },
    #[error(
        "the unique column {column} is still written under key {key}; `dbcrypt rotate` moves it"
    )]
    Pinned { column: ColumnName, key: Checksum },
}

impl Doubt {
    pub fn unexamined(name: impl ToString, why: impl ToString) -> Self {
        Self::Unexamined { name: name.to_string(), why: why.to_string() }
    }

    pub fn report(&self, blocks: bool) -> ObstacleReport {
        ObstacleReport::of(self, self.name(), blocks)
    }

    /// What `--allow` calls it, if a key may be retired in spite of it.
    pub fn name(&self) -> Option<String> {
        Some(match self {
            Self::Blind { .. } => "unseen-transactions".into(),
            Self::UnknownServer { .. } => "unknown-server".into(),
            Self::Aria { .. } => "aria-tables".into(),
            Self::NoKeys => "no-keys".into(),
            Self::ReplicaBehind { name, .. } | Self::OtherState { schema: name } => name.clone(),
            _ => return None,
        })
    }

    /// Whether it is a value in an encrypted column, which rewriting again can move.
    pub fn is_late_value(&self) -> bool {
        matches!(self, Self::Found(finding) if finding.cataloged)
    }
}
