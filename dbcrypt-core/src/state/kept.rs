//! Retired keys that are kept for a while, encrypted under a later key.
//!
//! One stands in its own row of `dbcrypt_keys`, after the sentinel: a space, the time until which it
//! is kept, a space, and the key as a value. That time is part of the value's label, so the key does
//! not open if the time is changed.
//!
//! Columns of its own would need a migration, and the second release would neither wipe nor forget a key there.

use sea_orm::DbErr;
use zeroize::Zeroizing;

use super::Lock;
use super::keys::{self, Record};
use crate::cipher::format::{self, Header, Kind, Storage};
use crate::cipher::{ColumnCipher, KeyCipher};
use crate::database::Db;
use crate::{Checksum, Error, Key, KeyError, Keyring};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Kept {
    pub until: i64,
    pub is_expired: bool,
    wrapped: String,
}

/// The second release left the time out.
fn label(kept: Checksum, until: Option<i64>) -> String {
    format!(
        "dbcrypt kept key {kept}{}",
        until.map(|until| format!(" until {until}")).unwrap_or_default()
    )
}

impl Kept {
    /// From what follows the sentinel.
    pub(super) fn parse(text: &str, now: i64) -> Option<Self> {
        let (until, wrapped) = text.split_once(' ')?;
        let until = until.parse().ok()?;
        Some(Self { until, is_expired: until <= now, wrapped: wrapped.into() })
    }

    /// The key that it is encrypted under.
    pub fn wrapper(&self) -> Option<Checksum> {
        Header::parse(self.wrapped.as_bytes()).map(|header| header.checksum)
    }
}

fn unwrap(record: &Record, keyring: &Keyring) -> Option<Key> {
    let (until, wrapped) = (record.kept_until()?, record.kept.as_ref()?.wrapped.as_bytes());
    let open =
        |until| ColumnCipher::new(keyring, &label(record.checksum, until)).open(wrapped).ok();
    let bytes = Zeroizing::new(open(Some(until)).or_else(|| open(None))?);
    Some(Key::from_bytes(bytes[..].try_into().ok()?))
        .filter(|key| key.checksum() == record.checksum)
}

/// Whether the record has a kept key that has not expired, and that opens with one of these.
pub fn opens(record: &Record, keyring: &Keyring) -> bool {
    unwrap(record, keyring).is_some()
}

/// `keyring`, followed by the kept keys that it opens, directly or through one another.
pub fn open(records: &[Record], keyring: &Keyring) -> Result<Keyring, KeyError> {
    let mut opened = keyring.clone();
    while let Some(key) = records
        .iter()
        .filter(|record| opened.find(record.checksum).is_none())
        .find_map(|record| unwrap(record, &opened))
    {
        opened = opened.followed_by([key])?;
    }
    Ok(opened)
}

/// Keeps a retired key under `wrapper`. Returns whether the keyring has both.
pub async fn keep(
    lock: &Lock,
    record: &Record,
    keyring: &Keyring,
    wrapper: Checksum,
    until: i64,
) -> Result<bool, Error> {
    let Some((key, wrapper)) = keyring.find(record.checksum).zip(keyring.find(wrapper)) else {
        return Ok(false);
    };
    let cipher = KeyCipher::new(wrapper, &label(record.checksum, Some(until)));
    let wrapped =
        cipher.seal(Kind::Random, Storage::Text, key.bytes()).map_err(|_| KeyError::Random)?;
    store(lock, record, format!("{} {until} {}", record.sentinel, format::into_string(wrapped)))
        .await?;
    Ok(true)
}

pub async fn wipe(lock: &Lock, record: &Record) -> Result<(), DbErr> {
    store(lock, record, record.sentinel.clone()).await
}

async fn store(lock: &Lock, record: &Record, sentinel: String) -> Result<(), DbErr> {
    let statement =
        "UPDATE dbcrypt_keys SET sentinel = ? WHERE checksum = ? AND retired_at IS NOT NULL";
    lock.overwrite(statement, vec![sentinel.into(), record.checksum.as_str().into()]).await
}

/// Wipes the keys whose time is up, if `records` shows any, and audits that.
pub async fn wipe_expired(db: Db<'_>, records: &[Record]) -> Result<(), DbErr> {
    let is_expired = |record: &Record| record.kept.as_ref().is_some_and(|kept| kept.is_expired);
    if !records.iter().any(is_expired) {
        return Ok(());
    }
    let lock = super::lock(db).await?;
    let db = lock.db();
    for record in keys::load(db).await?.into_iter().filter(is_expired) {
        wipe(&lock, &record).await?;
        let details = serde_json::json!({ "forgotten": [record.checksum], "expired": true });
        super::audit::record(db, "forget", "done", &details).await?;
    }
    lock.commit().await
}
