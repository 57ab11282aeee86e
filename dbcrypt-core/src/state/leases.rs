//! `dbcrypt_instances`: the running applications, and the keys that each one holds.
//!
//! A lease is an ordinary row with an expiry, and needs nothing of its session.

use std::time::Duration;

use sea_orm::{DbErr, Value};
use serde::{Deserialize, Serialize};

use crate::database::Db;
use crate::{Checksum, ColumnName};

#[derive(Clone, Debug)]
pub struct Lease {
    pub id: String,
    /// The same for successive leases of one program.
    pub process: String,
    pub name: String,
    pub write_key: Checksum,
    pub keys: Vec<Checksum>,
    pub fields: Vec<Usage>,
    pub started_at: i64,
    pub expires_at: i64,
}

/// How an instance treats one column.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub column: ColumnName,
    pub searchable: bool,
    pub accept_plaintext: bool,
    pub write_plaintext: bool,
}

impl Lease {
    pub fn usage(&self, column: &ColumnName) -> Option<&Usage> {
        self.fields.iter().find(|usage| usage.column == *column)
    }
}

fn milliseconds(duration: Duration) -> Value {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX / 2).into()
}

/// The leases that have not expired.
pub async fn live(db: Db<'_>) -> Result<Vec<Lease>, DbErr> {
    let query = format!(
        "SELECT id, process, name, held_keys, fields, started_at, expires_at FROM dbcrypt_instances
        WHERE expires_at > {} ORDER BY started_at, id",
        db.state_tables().now()
    );
    let lease = |(id, process, name, keys, fields, started_at, expires_at): (
        _,
        _,
        _,
        String,
        String,
        _,
        _,
    )| {
        let keys: Vec<Checksum> =
            keys.split(',').map(|key| key.parse().ok()).collect::<Option<_>>()?;
        let fields = serde_json::from_str(&fields).ok()?;
        Some(Lease {
            id,
            process,
            name,
            write_key: *keys.first()?,
            keys,
            fields,
            started_at,
            expires_at,
        })
    };
    let rows = db.query(&query, vec![]).await?;
    rows.into_iter()
        .map(lease)
        .collect::<Option<_>>()
        .ok_or_else(|| super::corrupt("dbcrypt_instances"))
}

pub(crate) async fn insert(
    db: Db<'_>,
    (id, process, name): (&str, &str, &str),
    keys: &[Checksum],
    fields: &[Usage],
    duration: Duration,
) -> Result<(), DbErr> {
    let now = db.state_tables().now();
    // One by one, because `sql_safe_updates` refuses a delete that is not by key.
    let outdated =
        format!("SELECT id FROM dbcrypt_instances WHERE id = ? OR expires_at < {now} - 60000");
    for outdated in db.query::<String>(&outdated, vec![id.into()]).await? {
        release(db, &outdated).await?;
    }
    let fields = serde_json::to_string(fields).map_err(|error| DbErr::Json(error.to_string()))?;
    let keys = keys.iter().map(Checksum::as_str).collect::<Vec<_>>().join(",");
    let statement = format!(
        "INSERT INTO dbcrypt_instances (id, process, name, held_keys, fields, started_at, expires_at)
        VALUES (?, ?, ?, ?, ?, {now}, {now} + ?)"
    );
    let values = vec![
        id.into(),
        process.into(),
        name.into(),
        keys.into(),
        fields.into(),
        milliseconds(duration),
    ];
    db.execute(&statement, values).await.map(drop)
}

/// Returns whether the row was still there.
pub(crate) async fn renew(db: Db<'_>, id: &str, duration: Duration) -> Result<bool, DbErr> {
    let statement = format!(
        "UPDATE dbcrypt_instances SET expires_at = {} + ? WHERE id = ?",
        db.state_tables().now()
    );
    Ok(db.execute(&statement, vec![milliseconds(duration), id.into()]).await? == 1)
}

pub(crate) async fn release(db: Db<'_>, id: &str) -> Result<(), DbErr> {
    db.execute("DELETE FROM dbcrypt_instances WHERE id = ?", vec![id.into()]).await.map(drop)
}

/// The IDs of a process's leases, expired or not.
pub(crate) async fn of_process(db: Db<'_>, process: &str) -> Result<Vec<String>, DbErr> {
    db.query("SELECT id FROM dbcrypt_instances WHERE process = ?", vec![process.into()]).await
}
