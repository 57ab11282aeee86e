//! What an operation found and did.

pub(crate) mod advice;
mod at_once;
mod conclusion;
mod doubt;
mod error;
mod obstacle;
mod progress;
mod refusal;
mod skip;
mod status;
mod suggestion;
mod text;
mod unfit;

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use dbcrypt_core::{Cause, Checksum, ColumnName};
use serde::Serialize;

pub(crate) use at_once::{AtOnce, WAITING_WRITES};
pub(crate) use doubt::Doubt;
pub use error::Error;
pub(crate) use error::retrying;
pub(crate) use obstacle::{Concern, MORE_THAN_SHOWN, Obstacle, accepting_options};
pub use progress::{Phase, Progress};
pub use refusal::ObstacleReport;
pub(crate) use refusal::refusal;
pub(crate) use skip::Skip;
pub use status::{ColumnStatus, Instance, KeyStatus, KeyVerdict, StatusReport};
pub(crate) use suggestion::Suggestion;
pub(crate) use unfit::Unfit;

const TIME: &str = "%Y-%m-%d %H:%M:%SZ";

/// The result of an operation. Its `Display` is the text that the command line prints.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The operation, such as `rotate`.
    pub operation: &'static str,
    /// Whether the counts say what would change.
    pub dry_run: bool,
    /// The database, and where it is.
    pub database: String,
    /// The configured keys, in order.
    pub keyring: Vec<Checksum>,
    /// The key that values were written under.
    pub key: Option<Checksum>,
    /// Counts for each column.
    pub columns: Vec<ColumnReport>,
    /// The values that a purge removes, or that need a key which is being forgotten.
    pub losses: Vec<Loss>,
    /// The keys that a purge gives up.
    pub given_up: Vec<Checksum>,
    /// The owners whose secrets a reconciliation has found missing.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lost_owners: Vec<LostOwner>,
    /// What a purge does to each table.
    pub tables: Vec<TableReport>,
    /// The first hundred values that were left as they are. [`ColumnReport::failed`] counts them all.
    pub faults: Vec<Fault>,
    /// Values of an old key that the scan found.
    pub findings: Vec<Finding>,
    /// Everything else that keeps the operation from its goal.
    pub problems: Vec<String>,
    /// Things to know that block nothing.
    pub notes: Vec<String>,
    /// The problems, the findings, and the notes that warn of something, as codes with fields.
    pub obstacles: Vec<ObstacleReport>,
    /// After an encryption: the statements that clear the old plaintext from the database's files.
    pub clearing: Vec<String>,
    /// Keys that are retired, so that applications start without them.
    pub retired: Vec<Checksum>,
    /// Those of them that a whole proof, which has been committed, shows the database not to need.
    pub safe_to_delete: Vec<Checksum>,
    /// Retired keys that the database keeps for a while.
    pub kept: Vec<KeptKey>,
    /// Whether the database's keys are managed.
    pub managed: bool,
    /// The managed keys that were stored, rewrapped or removed.
    pub stored: Vec<Checksum>,
    /// Whether nothing was done, because no rotation was due.
    pub not_due: bool,
    /// Kept keys that were destroyed.
    pub forgotten: Vec<Checksum>,
    /// Whether every value was rotated, and the old keys stay in use because an idle transaction
    /// can still see the old values. Rotate again once it has ended.
    pub postponed: bool,
    /// Whether the keys were retired inside the caller's transaction.
    pub awaits_commit: bool,
    /// Seconds spent changing values.
    pub rewrite_seconds: f64,
    /// Seconds in all.
    pub seconds: f64,
    /// Where each column is in `columns`.
    #[serde(skip)]
    places: BTreeMap<ColumnName, usize>,
}

/// A retired key that is kept in the database, encrypted under the first key.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KeptKey {
    /// The key.
    pub checksum: Checksum,
    /// When it is wiped.
    pub until: DateTime<Utc>,
}

/// Counts of values in one column.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ColumnReport {
    /// The column.
    pub column: ColumnName,
    /// Values that this run changed and committed.
    pub changed: u64,
    /// Values that it read back and found as they should be.
    pub verified: u64,
    /// Values that it had to leave.
    pub failed: u64,
    /// Values of erased owners. An erasure counts those of its own owner.
    pub erased: u64,
}

/// An owner who was not erased, and whose secret the erasure store lacks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LostOwner {
    /// Such as `patient`. It is `None` if the values' column is no longer erasable.
    pub kind: Option<String>,
    /// As the owner column has it.
    pub owner: String,
    /// How many values cannot be read.
    pub values: u64,
}

/// What a purge does to one table, cascades included.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TableReport {
    /// The table.
    pub table: String,
    /// Rows that go.
    pub deleted: u64,
    /// Rows that stay and have a foreign key set to NULL.
    pub detached: u64,
}

/// Values of one column that a purge removes for one reason.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Loss {
    /// The column.
    pub column: ColumnName,
    /// The key that they name.
    pub checksum: Checksum,
    /// Why they do not open.
    #[serde(serialize_with = "as_reason")]
    pub cause: Cause,
    /// How many.
    pub values: u64,
}

/// A value that was left as it is.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fault {
    /// Its column.
    pub column: ColumnName,
    /// Its row's primary key, as `id=7`.
    pub row: String,
    /// The key that it names.
    pub checksum: Option<Checksum>,
    /// Why.
    #[serde(serialize_with = "as_text")]
    pub cause: FaultCause,
}

/// Why a value was left as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FaultCause {
    /// It does not decrypt.
    #[error(transparent)]
    Unreadable(Cause),
    /// It is over the limit on value size.
    #[error("it is too large: the limit is 64 MiB")]
    TooLarge,
    /// The new value is more than the server takes in one statement.
    #[error("it is too large for the server's packet size; raise max_allowed_packet")]
    OverPacket,
    /// The new value does not fit the column.
    #[error("it would be too long for its column; widen the column")]
    TooLong,
    /// The plaintext is binary and the column is text.
    #[error("its plaintext is not text that this column can hold; make the column binary")]
    NotText,
    /// It does not decrypt in the format being imported.
    #[error("it does not decrypt in the given format with the given key")]
    Foreign,
    /// Its plaintext holds a value of a key that is to be retired.
    #[error(
        "it was encrypted twice: its plaintext holds a value of that key. `dbcrypt rotate --repair` takes the inner layer off, if that is the whole plaintext and was written for this column and owner. Otherwise someone has saved another value here; correct the row"
    )]
    EncryptedTwice,
    /// Its column is bound, and its row has no owner.
    #[error("its row's owner is NULL, or over 4,096 bytes long; give the row an owner")]
    NoOwner,
    /// A constraint or a trigger rejects the update of its row. The report's notes say which.
    #[error("the database rejects a change to its row; correct the row, and run this again")]
    Rejected,
    /// Its column's unconfirmed options would take its padding, owner, inner layer or random nonce, or give it an index.
    #[error(
        "it is better protected than the catalog says, and no key has confirmed the catalog. Start the application, or accept the catalog with `--allow catalog:TABLE.COLUMN`"
    )]
    Weakened,
    /// It is erasable, and its column has become `searchable` or has an `index`.
    #[error(
        "it is still erasable, so it cannot be searchable or indexed; run `dbcrypt bind` before adding that option"
    )]
    StillErasable,
    /// It is encrypted already, and its plaintext looks like the format being imported.
    #[error(
        "it is encrypted already, and its plaintext looks like another tool's ciphertext that the given key does not open. Check the key or, if that is the secret itself, pass `--allow lookalikes`"
    )]
    Lookalike,
}

/// A column in which the scan found values of a key that was to be retired.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The column.
    pub column: ColumnName,
    /// The key.
    pub checksum: Checksum,
    /// How many rows.
    pub rows: u64,
    /// Whether the catalog has the column.
    pub cataloged: bool,
    /// What to do about them.
    pub remedy: String,
}

fn as_text<S: serde::Serializer>(
    value: &impl fmt::Display,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

/// A cause in a few words, without its remedy.
pub(crate) fn reason(cause: Cause) -> &'static str {
    match cause {
        Cause::UnknownKey => "the key is not configured",
        Cause::Erased => "the owner was erased",
        Cause::Malformed => "truncated or malformed",
        _ => "altered, or under an unknown label",
    }
}

fn as_reason<S: serde::Serializer>(cause: &Cause, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(reason(*cause))
}

impl Report {
    pub(crate) fn new(operation: &'static str, dry_run: bool) -> Self {
        Self { operation, dry_run, ..Self::default() }
    }

    /// Values changed, in all columns.
    pub fn changed(&self) -> u64 {
        self.columns.iter().map(|column| column.changed).sum()
    }

    /// Values verified, in all columns.
    pub fn verified(&self) -> u64 {
        self.columns.iter().map(|column| column.verified).sum()
    }

    /// Values left as they are, in all columns.
    pub fn failed(&self) -> u64 {
        self.columns.iter().map(|column| column.failed).sum()
    }

    pub(crate) fn is_clean(&self) -> bool {
        self.failed() == 0 && self.findings.is_empty() && self.problems.is_empty()
    }

    pub(crate) fn column(&mut self, name: &ColumnName) -> &mut ColumnReport {
        let index = *self.places.entry(name.clone()).or_insert_with(|| {
            self.columns.push(ColumnReport {
                column: name.clone(),
                changed: 0,
                verified: 0,
                failed: 0,
                erased: 0,
            });
            self.columns.len() - 1
        });
        &mut self.columns[index]
    }

    /// Drops all that was said of an earlier plan.
    pub(crate) fn start_again(&mut self, database: String) {
        *self =
            Self { operation: self.operation, dry_run: self.dry_run, database, ..Self::default() };
    }

    /// For when a transaction is rolled back.
    pub(crate) fn forget_changes(&mut self) {
        self.columns.iter_mut().for_each(|column| column.changed = 0);
        self.tables.clear();
        self.losses.clear();
        self.given_up.clear();
        self.retired.clear();
    }
}
