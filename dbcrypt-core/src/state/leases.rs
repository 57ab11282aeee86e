//! `dbcrypt_instances`: the running applications, and the keys that each one holds.
//!
//! A lease is an ordinary row with an expiry, and needs nothing of its session.

use std::time::Duration;

use sea_orm::{DbErr, Value};
use serde::{Deserialize, Serialize};

use super::lease_files::DatabaseFile;
use super::{Binding, Lock};
use crate::cipher::envelope::Padding;
use crate::database::Db;
use crate::index::Index;
use crate::{Checksum, ColumnName};

#[derive(Clone, Debug)]
pub struct Lease {
    pub id: String,
    /// The same for successive leases of one program.
    pub process: String,
    pub replaced: Option<Replaced>,
    pub name: String,
    pub write_key: Checksum,
    pub keys: Vec<Checksum>,
    pub fields: Vec<Usage>,
    pub started_at: i64,
    pub expires_at: i64,
}

/// Why a lease is running out: its program has another write key now, and a value that it
/// encrypted before may still be on its way to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replaced {
    ByReload,
    ByStart,
}

impl Replaced {
    const ALL: [Self; 2] = [Self::ByReload, Self::ByStart];

    /// What follows the process's name in the row.
    fn suffix(self) -> &'static str {
        match self {
            Self::ByReload => " reloaded",
            Self::ByStart => " restarted",
        }
    }
}

/// How an instance treats one column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub column: ColumnName,
    pub searchable: bool,
    pub accept_plaintext: bool,
    pub write_plaintext: bool,
    /// Whether it writes searchable values for other instances, though its field is not searchable.
    #[serde(default)]
    pub searchable_for_others: bool,
    /// What its field declares.
    #[serde(default)]
    pub padding: Padding,
    /// What it writes: the catalog's padding, for as long as another instance declares another.
    #[serde(default)]
    pub written_padding: Padding,
    #[serde(default)]
    pub binding: Option<Binding>,
    /// The first release does not.
    #[serde(default)]
    pub reads_bound_values: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub index: Option<Index>,
    /// The first two releases do not.
    #[serde(default)]
    pub reads_indexed_values: bool,
    /// Whether the instance has an erasure store.
    #[serde(default)]
    pub reads_erasable_values: bool,
    /// The first two releases do not.
    #[serde(default)]
    pub follows_moving_pins: bool,
}

impl Usage {
    pub fn erasable(&self) -> Option<&str> {
        self.binding.as_ref()?.erasable.as_deref()
    }

    /// Whether the two fields would store a value alike.
    pub fn is_declared_like(&self, other: &Self) -> bool {
        (self.searchable, self.padding, &self.binding, self.index)
            == (other.searchable, other.padding, &other.binding, other.index)
    }
}

/// What ends the ID of an instance that follows the managed keys.
pub(crate) const FOLLOWER: &str = "-managed";

impl Lease {
    /// Whether the instance takes up new managed keys by itself.
    pub fn follows_managed_keys(&self) -> bool {
        self.id.ends_with(FOLLOWER)
    }

    pub fn usage(&self, column: &ColumnName) -> Option<&Usage> {
        self.fields.iter().find(|usage| usage.column == *column)
    }
}

fn milliseconds(duration: Duration) -> Value {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX / 2).into()
}

/// The leases that have not expired.
pub async fn live(db: Db<'_>) -> Result<Vec<Lease>, DbErr> {
    type Row = (String, String, String, String, String, i64, i64, i64);
    let query = format!(
        "SELECT id, process, name, held_keys, fields, started_at, expires_at, {} FROM dbcrypt_instances
        ORDER BY started_at, id",
        db.state_tables().now()
    );
    let lease = |(id, process, name, keys, fields, started_at, expires_at, _): Row| {
        let keys: Vec<Checksum> =
            keys.split(',').map(|key| key.parse().ok()).collect::<Option<_>>()?;
        let fields = serde_json::from_str(&fields).ok()?;
        let replaced = Replaced::ALL.into_iter().find(|how| process.ends_with(how.suffix()));
        Some(Lease {
            id,
            process: process.trim_end_matches(replaced.map_or("", Replaced::suffix)).into(),
            replaced,
            name,
            write_key: *keys.first()?,
            keys,
            fields,
            started_at,
            expires_at,
        })
    };
    let mut rows: Vec<Row> = db.query(&query, vec![]).await?;
    if let Some(file) = DatabaseFile::of(db).await? {
        for (id, .., expires_at, _) in &mut rows {
            *expires_at = file.lease_end(id).unwrap_or(0).max(*expires_at);
        }
    }
    rows.into_iter()
        .filter(|(.., expires_at, now)| expires_at > now)
        .map(lease)
        .collect::<Option<_>>()
        .ok_or_else(|| super::corrupt("dbcrypt_instances"))
}

/// The leases of other processes that are running, and not just running out.
pub async fn of_others(db: Db<'_>, process: &str) -> Result<Vec<Lease>, DbErr> {
    let mut leases = live(db).await?;
    leases.retain(|lease| lease.process != process && lease.replaced.is_none());
    Ok(leases)
}

/// It also sweeps out the leases that ended a while ago. An expiry is even, for the roll call.
pub(crate) async fn insert(
    lock: &Lock,
    (id, process, name): (&str, &str, &str),
    keys: &[Checksum],
    fields: &[Usage],
    duration: Duration,
) -> Result<(), DbErr> {
    let db = lock.db();
    let now = db.state_tables().now();
    // One by one, because `sql_safe_updates` refuses a delete that is not by key.
    let cutoff = format!("{now} - CASE WHEN process LIKE '% %' THEN 0 ELSE 60000 END");
    let outdated =
        format!("SELECT id, {cutoff} FROM dbcrypt_instances WHERE id = ? OR expires_at < {cutoff}");
    let file = DatabaseFile::of(db).await?;
    for (other, cutoff) in db.query::<(String, i64)>(&outdated, vec![id.into()]).await? {
        if other == id || file.as_ref().and_then(|file| file.lease_end(&other)) < Some(cutoff) {
            release(db, &other).await?;
        }
    }
    let fields = serde_json::to_string(fields).map_err(|error| DbErr::Json(error.to_string()))?;
    let statement = format!(
        "INSERT INTO dbcrypt_instances (id, process, name, held_keys, fields, started_at, expires_at)
        VALUES (?, ?, ?, ?, ?, {now}, ({now} + ?) & ~1)"
    );
    let values = vec![
        id.into(),
        process.into(),
        name.into(),
        listed(keys),
        fields.into(),
        milliseconds(duration),
    ];
    db.execute(&statement, values).await.map(drop)
}

fn listed(keys: &[Checksum]) -> Value {
    keys.iter().map(Checksum::as_str).collect::<Vec<_>>().join(",").into()
}

pub(crate) async fn set_keys(db: Db<'_>, id: &str, keys: &[Checksum]) -> Result<(), DbErr> {
    let statement = "UPDATE dbcrypt_instances SET held_keys = ? WHERE id = ?";
    db.execute(statement, vec![listed(keys), id.into()]).await.map(drop)
}

/// Returns whether the row was still there.
pub(crate) async fn renew(db: Db<'_>, id: &str, duration: Duration) -> Result<bool, DbErr> {
    let statement = format!(
        "UPDATE dbcrypt_instances SET expires_at = ({} + ?) & ~1 WHERE id = ?",
        db.state_tables().now()
    );
    Ok(db.execute(&statement, vec![milliseconds(duration), id.into()]).await? == 1)
}

/// The expiry in a lease's row, if the row is there.
pub(crate) async fn recorded_end(db: Db<'_>, id: &str) -> Result<Option<i64>, DbErr> {
    let query = "SELECT expires_at FROM dbcrypt_instances WHERE id = ?";
    Ok(db.query(query, vec![id.into()]).await?.pop())
}

pub(crate) async fn release(db: Db<'_>, id: &str) -> Result<(), DbErr> {
    if let Some(file) = DatabaseFile::of(db).await? {
        file.remove_lease(id);
    }
    db.execute("DELETE FROM dbcrypt_instances WHERE id = ?", vec![id.into()]).await.map(drop)
}

/// Leaves a lease to run out.
pub(crate) async fn replace(
    db: Db<'_>,
    id: &str,
    process: &str,
    how: Replaced,
) -> Result<(), DbErr> {
    let marked = format!("{process}{}", how.suffix());
    db.execute(
        "UPDATE dbcrypt_instances SET process = ? WHERE id = ?",
        vec![marked.into(), id.into()],
    )
    .await
    .map(drop)
}

/// The ID and the keys of each lease of a process that is not replaced, expired or not.
pub(crate) async fn of_process(db: Db<'_>, process: &str) -> Result<Vec<(String, String)>, DbErr> {
    db.query("SELECT id, held_keys FROM dbcrypt_instances WHERE process = ?", vec![process.into()])
        .await
}

/// The IDs of a process's replaced leases.
pub(crate) async fn replaced_of_process(db: Db<'_>, process: &str) -> Result<Vec<String>, DbErr> {
    let marked = Replaced::ALL.map(|how| format!("{process}{}", how.suffix()).into());
    db.query("SELECT id FROM dbcrypt_instances WHERE process IN (?, ?)", marked.into()).await
}
