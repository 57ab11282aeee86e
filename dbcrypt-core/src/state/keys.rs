//! `dbcrypt_keys`: every key that has written here.
//!
//! A key is *closed* before it is retired. An instance without a valid lease cannot write under a
//! closed key, and one with a lease reopens it, which the retirement then notices.

use sea_orm::DbErr;

use super::Lock;
use super::kept::Kept;
use crate::cipher::ColumnCipher;
use crate::cipher::format::{self, Kind, Storage};
use crate::database::Db;
use crate::{Checksum, Error, Key, KeyError, Keyring};

const SENTINEL_LABEL: &str = "dbcrypt sentinel";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub checksum: Checksum,
    pub(super) sentinel: String,
    pub kept: Option<Kept>,
    pub created_at: i64,
    pub retired_at: Option<i64>,
    /// Identifies the closing, so that a reopening in between shows.
    pub closed_by: Option<String>,
}

impl Record {
    pub fn is_active(&self) -> bool {
        self.retired_at.is_none()
    }

    /// The key that this one is kept under, if it still is.
    pub fn kept_under(&self) -> Option<Checksum> {
        self.kept_until().and(self.kept.as_ref())?.wrapper()
    }

    /// Until when the key itself is kept, if it still is. Only opening it shows that this is true.
    pub fn kept_until(&self) -> Option<i64> {
        self.kept.as_ref().filter(|kept| !kept.is_expired).map(|kept| kept.until)
    }
}

pub async fn load(db: Db<'_>) -> Result<Vec<Record>, DbErr> {
    type Row = (String, String, i64, Option<i64>, Option<String>, i64);
    let query = format!(
        "SELECT checksum, sentinel, created_at, retired_at, closed_by, {} FROM dbcrypt_keys ORDER BY created_at, checksum",
        db.state_tables().now()
    );
    let rows: Vec<Row> = db.query(&query, vec![]).await?;
    rows.into_iter()
        .map(|(checksum, stored, created_at, retired_at, closed_by, now)| {
            let checksum = checksum.parse().map_err(|_| super::corrupt("dbcrypt_keys"))?;
            let (sentinel, rest) = stored.split_once(' ').unwrap_or((&stored, ""));
            let (sentinel, kept) = (sentinel.into(), Kept::parse(rest, now));
            Ok(Record { checksum, sentinel, kept, created_at, retired_at, closed_by })
        })
        .collect()
}

/// Checks that the keyring may write here and can read all that is here.
pub fn check(records: &[Record], keyring: &Keyring) -> Result<(), Error> {
    check_held(records, keyring)?;
    let held = keyring.checksums();
    match records.iter().find(|record| record.is_active() && !held.contains(&record.checksum)) {
        Some(missing) => Err(Error::MissingKey { checksum: missing.checksum, held, column: None }),
        None => Ok(()),
    }
}

/// As [`check`]. On a managed database, the first key must also be the stored key that writes.
pub async fn check_all(db: Db<'_>, records: &[Record], keyring: &Keyring) -> Result<(), Error> {
    if let Some(stored) = super::stored_keys::load(db).await? {
        stored.check_first(keyring.first().checksum(), records)?;
    }
    check(records, keyring)
}

/// Checks the keys that the keyring has, whatever it lacks.
pub fn check_held(records: &[Record], keyring: &Keyring) -> Result<(), Error> {
    let first = keyring.first().checksum();
    if records.iter().any(|record| record.checksum == first && !record.is_active()) {
        return Err(Error::RetiredKey { checksum: first });
    }
    let cipher = ColumnCipher::new(keyring, SENTINEL_LABEL);
    for Record { checksum, sentinel, .. } in records.iter().filter(|record| record.is_active()) {
        if keyring.find(*checksum).is_some() && cipher.open(sentinel.as_bytes()).is_err() {
            return Err(Error::WrongKey { checksum: *checksum });
        }
    }
    Ok(())
}

/// Records the keyring's key with this checksum, unless it is recorded.
pub async fn record(lock: &Lock, keyring: &Keyring, checksum: Checksum) -> Result<(), Error> {
    let db = lock.db();
    let key: &Key = keyring.find(checksum).ok_or_else(|| Error::MissingKey {
        checksum,
        held: keyring.checksums(),
        column: None,
    })?;
    let sentinel = crate::cipher::KeyCipher::new(key, SENTINEL_LABEL)
        .seal(Kind::Random, Storage::Text, b"dbcrypt")
        .map_err(|_| KeyError::Random)?;
    let statement = format!(
        "INSERT INTO dbcrypt_keys (checksum, text_prefix, binary_prefix, sentinel, created_at) VALUES (?, ?, ?, ?, {}) {}",
        db.state_tables().now(),
        db.state_tables().if_absent("checksum")
    );
    let [text, binary] =
        [Storage::Text, Storage::Binary].map(|storage| storage.key_prefix(checksum).into());
    db.execute(
        &statement,
        vec![checksum.as_str().into(), text, binary, format::into_string(sentinel).into()],
    )
    .await?;
    Ok(())
}

/// Checks the keyring, then records and opens its first key.
pub async fn admit(lock: &Lock, keyring: &Keyring) -> Result<(), Error> {
    let db = lock.db();
    let (records, first) = (load(db).await?, keyring.first().checksum());
    check_all(db, &records, keyring).await?;
    // Writers hold shared locks on their key's row. Even an update that changes nothing would wait
    // for them, and on MySQL later writers would queue behind it.
    match records.iter().find(|record| record.checksum == first) {
        None => record(lock, keyring, first).await,
        Some(Record { closed_by: Some(_), .. }) => Ok(reopen(lock, first).await?),
        Some(_) => Ok(()),
    }
}

/// Opens a closed key again. The lock keeps this from overlapping with a retirement.
pub async fn reopen(lock: &Lock, checksum: Checksum) -> Result<(), DbErr> {
    let statement = "UPDATE dbcrypt_keys SET closed_by = NULL WHERE checksum = ? AND closed_by IS NOT NULL AND retired_at IS NULL";
    lock.db().execute(statement, vec![checksum.as_str().into()]).await.map(drop)
}

/// Waits for the open writes that have a shared lock on the key's row.
async fn hold(db: Db<'_>, checksum: Checksum) -> Result<(), DbErr> {
    let query = "SELECT checksum FROM dbcrypt_keys WHERE checksum = ?";
    db.rewriting().lock_in_turns(db, db.fixed(query, vec![checksum.as_str().into()])).await
}

/// Closes a key. One that is closed already keeps its mark, so rotations can share the work.
pub async fn close(lock: &Lock, checksum: Checksum) -> Result<(), Error> {
    let db = lock.db();
    let statement =
        "UPDATE dbcrypt_keys SET closed_by = ? WHERE checksum = ? AND closed_by IS NULL";
    hold(db, checksum).await?;
    db.execute(statement, vec![crate::keys::unique_id()?.into(), checksum.as_str().into()]).await?;
    Ok(())
}

/// Retires a key, which also closes it for good.
pub async fn retire(lock: &Lock, checksum: Checksum) -> Result<(), DbErr> {
    let db = lock.db();
    let statement = format!(
        "UPDATE dbcrypt_keys SET retired_at = {}, closed_by = 'retired' WHERE checksum = ? AND retired_at IS NULL",
        db.state_tables().now()
    );
    hold(db, checksum).await?;
    db.execute(&statement, vec![checksum.as_str().into()]).await.map(drop)
}

/// Takes back the record of a key under which nothing was written.
pub async fn remove(lock: &Lock, checksum: Checksum) -> Result<(), DbErr> {
    lock.db()
        .execute("DELETE FROM dbcrypt_keys WHERE checksum = ?", vec![checksum.as_str().into()])
        .await
        .map(drop)
}

/// Whether values may be written under this key.
pub async fn is_open(db: Db<'_>, checksum: Checksum) -> Result<bool, DbErr> {
    let query = "SELECT checksum FROM dbcrypt_keys WHERE checksum = ? AND closed_by IS NULL";
    Ok(!db.query::<String>(query, vec![checksum.as_str().into()]).await?.is_empty())
}
