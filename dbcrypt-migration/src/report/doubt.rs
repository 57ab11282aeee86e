//! All that can keep an operation from being proven, each with its remedy.
//!
//! A variant's name is its code and its fields are public, so neither may be renamed.

use dbcrypt_core::database::TableName;
use dbcrypt_core::escape::argument;
use dbcrypt_core::plural::Count;
use dbcrypt_core::{Checksum, ColumnName};
use serde::Serialize;

use super::obstacle::KEPT_KEYS;
use super::{Finding, ObstacleReport};

#[derive(Clone, Debug, Serialize, thiserror::Error)]
#[serde(tag = "code", content = "fields", rename_all = "snake_case")]
pub(crate) enum Doubt {
    #[error("{0}")]
    Found(Finding),
    /// In a materialized view, which shows the new values only once they are committed.
    #[error("{0}")]
    Stale(Finding),
    #[error(
        "the {kind} {name} has a value of key {key} in its definition, and can bring it back; change it or remove it, and run this again"
    )]
    InDefinition { kind: String, name: String, key: Checksum },
    #[error(
        "key {key} is still needed: the kept key {kept} is encrypted under it. Run `dbcrypt rotate` with key {key} among the keys, or give that one up with `dbcrypt forget {kept}`"
    )]
    WrapsKeptKey { key: Checksum, kept: Checksum },
    #[error(
        "the kept key {kept} does not open, so its row of dbcrypt_keys was altered. Put that row back as it was, or give the key up with `dbcrypt forget {kept}`"
    )]
    KeptKeyAltered { kept: Checksum },
    #[error("{name} is not proven: {why}")]
    Unexamined { name: String, why: String },
    #[error(
        "{table} is not proven: {why}. Use a role that sees all of it, or pass `--ignore {}`",
        argument(all)
    )]
    Unsearched { table: TableName, why: &'static str, all: ColumnName },
    #[error(
        "database {database} is not proven: this role lacks SELECT on all of it, so tables may be hidden. Grant it SELECT on {database}.*"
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
        "not proven: {transaction} is still open, and may have seen old values; end it, and run this again"
    )]
    IdleSnapshot { transaction: String },
    #[error("not proven: {why}")]
    Blind { why: String },
    #[error(
        "not proven: {kind} {name} has not caught up, so it still holds old values; {remedy}, and run this again"
    )]
    ReplicaBehind { kind: String, name: String, remedy: String },
    #[error(
        "not proven: it cannot be seen whether {kind} {name} has caught up; {remedy}, and run this again"
    )]
    ReplicaUnseen { kind: String, name: String, remedy: String },
    #[error("not proven: this server is a standby; ask its primary, {primary}")]
    Standby { primary: String },
    #[error(
        "not proven: this server receives {table} from {origin}; ask there. If this server has taken over, {remedy}"
    )]
    Replica { table: TableName, name: String, origin: String, remedy: String },
    #[error(
        "not proven: the other primaries of this server's group may have transactions open, which cannot be seen from here. Run `SELECT group_replication_switch_to_single_primary_mode(@@server_uuid)`, and run this again"
    )]
    SeveralPrimaries,
    #[error("not proven: a crash could bring the old values back, since {why}, and run this again")]
    NotDurable { why: String },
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
    #[error("key {key} is stored, and does not write yet: {why}")]
    NotYetWriting { key: Checksum, why: String, name: Option<String> },
    #[error("{column} is unique, so {rule}, and {why}")]
    NotSwitched { column: ColumnName, rule: &'static str, why: String },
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
            Self::OpenTransaction { .. } => "open-writers".into(),
            Self::IdleSnapshot { .. } => "open-readers".into(),
            Self::SeveralPrimaries => "several-primaries".into(),
            Self::NotDurable { .. } => "not-durable".into(),
            Self::WrapsKeptKey { .. } | Self::KeptKeyAltered { .. } => KEPT_KEYS.into(),
            Self::ReplicaBehind { name, .. }
            | Self::ReplicaUnseen { name, .. }
            | Self::Replica { name, .. }
            | Self::InDefinition { name, .. }
            | Self::OtherState { schema: name } => name.clone(),
            Self::NotYetWriting { name, .. } => name.clone()?,
            _ => return None,
        })
    }

    /// What allowing it means.
    pub fn risk(&self) -> &'static str {
        if matches!(self, Self::NotYetWriting { .. }) {
            "write with it anyway"
        } else {
            "retire without a proof"
        }
    }

    /// Whether an atomic rotation is rolled back for it. The others only keep the old keys in use.
    pub fn blocks_commit(&self) -> bool {
        self.name().is_none() && !matches!(self, Self::Stale(_) | Self::InHistory { .. })
    }

    pub fn finding(&self) -> Option<&Finding> {
        if let Self::Found(finding) | Self::Stale(finding) = self { Some(finding) } else { None }
    }

    /// Whether it is a value in an encrypted column, which rewriting again can move.
    pub fn is_late_value(&self) -> bool {
        matches!(self, Self::Found(finding) if finding.cataloged)
    }
}
