//! What is under which key, and who is running.

use std::collections::BTreeMap;
use std::fmt;

use chrono::{DateTime, Utc};
use dbcrypt_core::plural::Count;
use dbcrypt_core::state::stored_keys::WRITES_UNTIL_DUE;
use dbcrypt_core::{Checksum, ColumnName};
use serde::Serialize;

use super::TIME;

/// The result of [`Status`](crate::Status).
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StatusReport {
    /// Why `init` would refuse the configured keys, if it would.
    pub start_refusal: Option<String>,
    /// Each thing that needs attention, in a few words. It is empty if all is well.
    pub attention: Vec<String>,
    /// Whether the database's keys are managed.
    pub managed: bool,
    /// The first configured key or, with none configured, the newest that the database records.
    pub current_key: Option<Checksum>,
    /// The encrypted columns.
    pub columns: Vec<ColumnStatus>,
    /// Every key that is configured, recorded or in use.
    pub keys: Vec<KeyStatus>,
    /// Applications with a lease.
    pub instances: Vec<Instance>,
    /// What was not counted, what is wrong with a column, and why a retired key is not proven.
    pub notes: Vec<String>,
    /// What the inspection warns of, as codes with fields.
    pub obstacles: Vec<super::ObstacleReport>,
}

/// The values of one column.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ColumnStatus {
    /// The column.
    pub column: ColumnName,
    /// Its label.
    pub label: String,
    /// Whether it is searchable.
    pub searchable: bool,
    /// The multiple of bytes that its values are padded to.
    pub pad: Option<u16>,
    /// The column that holds its values' owner.
    pub bound_to: Option<String>,
    /// In a bound column: the encrypted values that are not bound.
    pub unbound: u64,
    /// Its index as the attribute spells it, such as `index(prefix = 3)`.
    pub index: Option<String>,
    /// Whether it has an index, and the database has none for it yet.
    pub needs_database_index: bool,
    /// Whether the database refuses plaintext in it.
    pub guarded: bool,
    /// Whether it needs a rotation: `searchable`, `pad` or `index` was changed, or it is unique and under several keys.
    pub needs_rotation: bool,
    /// Values under the current key.
    pub current: u64,
    /// Values under other keys.
    pub old: u64,
    /// Values that are not encrypted.
    pub plaintext: u64,
    /// NULLs.
    pub null: u64,
    /// Values under each key.
    pub by_key: BTreeMap<Checksum, u64>,
}

/// One key.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KeyStatus {
    /// Its checksum.
    pub checksum: Checksum,
    /// Whether it is among the configured keys.
    pub configured: bool,
    /// Whether it is a managed key that the database stores. A retired one stays until it is forgotten.
    pub stored: bool,
    /// For the managed key that writes: no column has had more writes under it. It is due for rotation at 2^30.
    pub writes: Option<u64>,
    /// When it first wrote here.
    pub created_at: Option<DateTime<Utc>>,
    /// When it was retired.
    pub retired_at: Option<DateTime<Utc>>,
    /// Until when the database keeps it, for `recover`. A copy that the configured keys cannot open
    /// does not count.
    pub kept_until: Option<DateTime<Utc>>,
    /// Whether the configured keys have opened that copy. With none configured, it is not checked.
    pub recoverable: bool,
    /// The kept keys that are encrypted under it.
    pub wraps: Vec<Checksum>,
    /// Values under it, in the encrypted columns.
    pub values: u64,
    /// Whether it is needed.
    pub verdict: KeyVerdict,
    /// What to do about it next, if anything.
    pub advice: Option<String>,
}

/// Whether a key is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeyVerdict {
    /// It writes.
    Current,
    /// Values, instances or kept keys use it.
    InUse,
    /// No counted value uses it, but it is not retired, or not all rows could be counted.
    NotProven,
    /// It has never written here.
    Unused,
    /// It is retired, and a search of the whole database has just found no value of it.
    SafeToDelete,
    /// It is retired and no counted value uses it, but there is no proof: it was retired without one,
    /// or long ago and is not configured, so that it was not searched for.
    Retired,
}

/// A running application.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Instance {
    /// Its program, host and process, or the name it gave.
    pub name: String,
    /// The key it writes with.
    pub write_key: Checksum,
    /// The keys it holds.
    pub keys: Vec<Checksum>,
    /// When it loaded them.
    pub started_at: DateTime<Utc>,
    /// When its lease ends, unless renewed.
    pub expires_at: DateTime<Utc>,
}

impl fmt::Display for KeyStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values = Count(self.values, "value");
        write!(f, "Key {}: ", self.checksum)?;
        match self.verdict {
            KeyVerdict::Current => write!(f, "current, {values}."),
            KeyVerdict::InUse if self.values == 0 && !self.wraps.is_empty() => {
                write!(f, "still needed, to open the copy of key {}.", Checksum::list(&self.wraps))
            }
            KeyVerdict::InUse if self.values == 0 => {
                f.write_str("still needed: an instance writes with it.")
            }
            KeyVerdict::InUse if self.retired_at.is_some() => {
                write!(f, "retired, and still needed by {values}.")
            }
            KeyVerdict::InUse => write!(f, "still needed by {values}."),
            KeyVerdict::NotProven => f.write_str("keep it: no value seen, but not proven."),
            KeyVerdict::Unused => f.write_str("has not written here."),
            KeyVerdict::SafeToDelete if self.stored => {
                f.write_str("retired, and proven to be out of use.")
            }
            KeyVerdict::SafeToDelete => {
                f.write_str("retired, and safe to delete. Older backups still need it.")
            }
            KeyVerdict::Retired => {
                f.write_str("retired. No encrypted column uses it; the rest is not proven.")
            }
        }?;
        self.advice.iter().try_for_each(|advice| write!(f, " {advice}"))?;
        if let Some(writes) = self.writes {
            let share = writes as f64 * 100.0 / WRITES_UNTIL_DUE as f64;
            write!(
                f,
                " Up to {} to one column, {share:.2}% of what makes it due.",
                Count(writes, "write")
            )?;
        }
        if self.stored && self.retired_at.is_some() {
            write!(f, " The database stores it until `dbcrypt forget {}`.", self.checksum)?;
        }
        match self.kept_until.map(|until| until.format(TIME)) {
            Some(until) if self.recoverable => write!(f, " The database keeps it until {until}."),
            Some(until) => write!(
                f,
                " The database lists a copy until {until}; set DBCRYPT_KEYS to check that it opens."
            ),
            None => Ok(()),
        }
    }
}
