//! Puts back the rows of an instance's keys, which a failover, a restore or an edit has taken.
//!
//! It removes no row, since the database may need keys that the instance does not have.

use serde_json::json;

use super::{Held, beat};
use crate::database::{Db, Failure};
use crate::state::stored_keys::{self, StoredKey};
use crate::state::{self, audit, keys};
use crate::{Checksum, Error};

/// Returns whether it has changed a row.
pub(super) async fn put_back(db: Db<'_>, held: &Held) -> Result<bool, Error> {
    if rows_to_save(db, held).await?.is_empty() {
        return Ok(false);
    }
    stored_keys::install(db).await?;
    let lock = state::lock(db).await?;
    let rows = rows_to_save(lock.db(), held).await?;
    if rows.is_empty() {
        return Ok(lock.rollback().await.map(|()| false)?);
    }
    for row in &rows {
        stored_keys::save(&lock, row).await?;
    }
    let keys: Vec<_> = rows.iter().map(|row| row.checksum).collect();
    audit::record(lock.db(), "put-back", "done", &json!({ "stored": keys })).await?;
    lock.commit().await?;
    tracing::error!(
        "the row of key {} in {} was missing, altered or older, and this instance has put it back",
        Checksum::list(&keys),
        stored_keys::TABLE
    );
    Ok(true)
}

async fn rows_to_save(db: Db<'_>, held: &Held) -> Result<Vec<StoredKey>, Error> {
    let found = beat::read(db).await?;
    let records = match keys::load(db).await {
        Err(error) if Failure::of(db, &error) == Failure::Missing => Vec::new(),
        records => records?,
    };
    let is_retired =
        |key| records.iter().any(|record| record.checksum == key && !record.is_active());
    // As after a restore. Our key must then not write, or it would count the others as retired.
    let needs_others = records
        .iter()
        .any(|record| record.is_active() && held.keyring.find(record.checksum).is_none());
    let to_save = |row: &StoredKey| {
        if held.is_stored(row, &found) || is_retired(row.checksum) {
            return None;
        }
        if !needs_others {
            return Some(row.clone());
        }
        let key = held.keyring.find(row.checksum)?;
        let staged = StoredKey::staged(key, row.number, (row.root.clone(), row.wrapped.clone()));
        held.authentic(row.checksum, &found).is_none().then_some(staged)
    };
    Ok(held.stored.rows.iter().filter_map(to_save).collect())
}
