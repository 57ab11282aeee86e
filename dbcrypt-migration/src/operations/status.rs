//! What is under which key, and who is running.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use chrono::{DateTime, Utc};
use dbcrypt_core::database::Db;
use dbcrypt_core::state::{self, counts, keys, leases};
use dbcrypt_core::{Checksum, ColumnName};
use sea_orm::DatabaseConnection;
use serde::Serialize;

use crate::columns::Columns;
use crate::guards;
use crate::settings::{Settings, options};
use crate::{Error, run};

/// Counts values by key, in SQL. It decrypts nothing, writes nothing, and needs no key.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Status {
    settings: Settings,
}

options!(Status: keys);

/// The result of [`Status`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StatusReport {
    /// The first configured key or, with none configured, the newest that the database records.
    pub current_key: Option<Checksum>,
    /// The encrypted columns.
    pub columns: Vec<ColumnStatus>,
    /// Every key that is configured, recorded or in use.
    pub keys: Vec<KeyStatus>,
    /// Applications with a lease.
    pub instances: Vec<Instance>,
    /// Columns that were not counted, or not in full.
    pub notes: Vec<String>,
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
    /// Whether the database refuses plaintext in it.
    pub guarded: bool,
    /// Whether `searchable` was switched, and a rotation has yet to follow.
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
    /// When it first wrote here.
    pub created_at: Option<DateTime<Utc>>,
    /// When it was retired.
    pub retired_at: Option<DateTime<Utc>>,
    /// Values under it, in the encrypted columns.
    pub values: u64,
    /// Whether it is needed.
    pub verdict: KeyVerdict,
}

/// Whether a key is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum KeyVerdict {
    /// It writes.
    Current,
    /// Values or instances use it.
    InUse,
    /// No counted value uses it, but it is not retired, or not all rows could be counted.
    NotProven,
    /// It has never written here.
    Unused,
    /// It is retired, and no value uses it.
    SafeToDelete,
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
        write!(f, "Key {}: ", self.checksum)?;
        match self.verdict {
            KeyVerdict::Current => write!(f, "current, {} values.", self.values),
            KeyVerdict::InUse if self.values == 0 => {
                f.write_str("still needed: an instance writes with it.")
            }
            KeyVerdict::InUse => {
                write!(f, "still needed by {} values; run `dbcrypt rotate`.", self.values)
            }
            KeyVerdict::NotProven => {
                f.write_str("keep it: no value seen, but not proven; run `dbcrypt rotate`.")
            }
            KeyVerdict::Unused => f.write_str("has not written here."),
            KeyVerdict::SafeToDelete => {
                f.write_str("retired, and safe to delete. Older backups still need it.")
            }
        }
    }
}

impl Status {
    /// A status of all columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes the counts.
    pub async fn run(&self, db: &DatabaseConnection) -> Result<StatusReport, Error> {
        let db = Db::from(db);
        self.take(db).await.map_err(|error| error.scrubbed(db))
    }

    async fn take(&self, db: Db<'_>) -> Result<StatusReport, Error> {
        let configured =
            run::keys(&self.settings)?.map(|keyring| keyring.checksums()).unwrap_or_default();
        let (records, leases) = match state::is_installed(db).await? {
            true => (keys::load(db).await?, leases::live(db).await?),
            false => Default::default(),
        };
        let newest =
            records.iter().rfind(|record| record.is_active()).map(|record| record.checksum);
        let current_key = configured.first().copied().or(newest);
        let plan = Columns::load(db, &self.settings).await?;
        let mut notes: Vec<_> = plan
            .skipped
            .iter()
            .map(|skipped| format!("skipped {}: {}", skipped.name, skipped.why))
            .collect();
        let mut complete = !plan.skipped.iter().any(|skipped| skipped.why.hides_values());
        let mut columns = Vec::new();
        for unit in &plan.tables {
            for target in &unit.columns {
                if let Some(why) = unit
                    .table
                    .hidden
                    .or((!target.column.readable).then_some("this role may not read it"))
                {
                    notes.push(format!("{} is not proven: {why}", target.name));
                    complete = false;
                    continue;
                }
                let counts = counts::take(db, &unit.table.source, &target.column).await?;
                let mut by_key = BTreeMap::new();
                counts.encrypted.iter().for_each(|(header, count)| {
                    *by_key.entry(header.checksum).or_default() += count
                });
                let current = current_key.and_then(|key| by_key.get(&key).copied()).unwrap_or(0);
                columns.push(ColumnStatus {
                    column: target.name.clone(),
                    label: target.entry.label.clone(),
                    searchable: target.entry.searchable,
                    guarded: guards::are_complete(&guards::of(
                        &unit.table,
                        &db.dependents().of(db, &unit.table).await?,
                        Some(&target.column),
                    )),
                    needs_rotation: target.entry.pending,
                    current,
                    old: by_key.values().sum::<u64>() - current,
                    plaintext: counts.plaintext,
                    null: counts.null,
                    by_key,
                });
            }
        }

        let in_use = columns.iter().flat_map(|column| column.by_key.keys().copied());
        let known: BTreeSet<_> = records
            .iter()
            .map(|record| record.checksum)
            .chain(in_use)
            .chain(configured.clone())
            .collect();
        let status = |checksum| {
            let record = records.iter().find(|record| record.checksum == checksum);
            let retired_at = record.and_then(|record| record.retired_at).map(state::time);
            let values = columns.iter().filter_map(|column| column.by_key.get(&checksum)).sum();
            let verdict = match (record, retired_at) {
                (_, None) if Some(checksum) == current_key => KeyVerdict::Current,
                _ if values > 0 || leases.iter().any(|lease| lease.write_key == checksum) => {
                    KeyVerdict::InUse
                }
                (_, Some(_)) if complete => KeyVerdict::SafeToDelete,
                (None, _) if complete => KeyVerdict::Unused,
                _ => KeyVerdict::NotProven,
            };
            let created_at = record.map(|record| state::time(record.created_at));
            KeyStatus {
                checksum,
                configured: configured.contains(&checksum),
                created_at,
                retired_at,
                values,
                verdict,
            }
        };
        let mut keys: Vec<_> = known.into_iter().map(status).collect();
        keys.sort_by_key(|key| {
            (key.verdict != KeyVerdict::Current, std::cmp::Reverse(key.created_at))
        });
        let instances = leases.into_iter().map(|lease| Instance {
            name: lease.name,
            write_key: lease.write_key,
            keys: lease.keys,
            started_at: state::time(lease.started_at),
            expires_at: state::time(lease.expires_at),
        });
        Ok(StatusReport { current_key, columns, keys, instances: instances.collect(), notes })
    }
}
