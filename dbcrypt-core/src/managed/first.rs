//! The first keys that a database stores.
//!
//! They do not wait for the disk or the replicas, since their rows stand before every value in the log.

use sea_orm::DbErr;
use serde_json::json;

use super::RootKey;
use crate::boxed::boxed;
use crate::database::{Db, Failure, TableName};
use crate::state::stored_keys::{self, StoredKey};
use crate::state::{self, audit, catalog, counts, elsewhere, keys, samples};
use crate::{ColumnName, Error, Keyring, escape, registry, retrying};

/// How many rows of a column that is not known to be encrypted are looked at.
const SAMPLED_ROWS: u32 = 10_000;

/// Fails unless the database has no key in use and no ciphertext, so that a key may be made for it.
pub async fn check_unused(db: Db<'_>) -> Result<(), Error> {
    let mut known: Vec<_> = registry::fields().iter().map(|field| field.name().clone()).collect();
    if state::is_installed(db).await? {
        known.extend(catalog::load(db).await?.into_iter().map(|entry| entry.name));
    } else {
        elsewhere::refuse_second_set(db, known.iter().map(TableName::of).collect()).await?;
    }
    if db.schema().exists(db, "dbcrypt_keys").await?
        && let Some(record) = keys::load(db).await?.iter().rfind(|record| record.is_active())
    {
        return Err(Error::setup(format!(
            "this database uses key {}, and its keys are not managed. Set DBCRYPT_KEYS; with the root key beside it, `dbcrypt manage` moves them into the database",
            record.checksum
        )));
    }
    match column_with_ciphertext(db, &known).await? {
        None => Ok(()),
        Some(column) => Err(Error::setup(format!(
            "{} holds ciphertext, and this database has no managed keys, so none was made. Restore the state tables that belong to it, or set DBCRYPT_KEYS",
            escape::line(&column)
        ))),
    }
}

async fn column_with_ciphertext(db: Db<'_>, known: &[ColumnName]) -> Result<Option<String>, DbErr> {
    for name in known {
        if let Some(table) = db.schema().describe(db, &TableName::of(name)).await?
            && let Some(column) = table.column(&name.column)
            && column.readable
            && column.holds_values()
            && !counts::take(db, &table.with_children, column).await?.encrypted.is_empty()
        {
            return Ok(Some(name.to_string()));
        }
    }
    // Without the catalog, nothing says which other columns are encrypted.
    let inventory = db.schema().inventory(db, &[]).await?;
    let listed = inventory.tables.into_iter().filter(|own| !own.is_outlying).map(|own| own.name);
    let names: Vec<_> = listed.filter(|name| !state::is_state_table(&name.table)).collect();
    // Another schema with state tables of its own is another tenant's.
    let others = db.schema().other_state(db).await?;
    for table in db.schema().describe_all(db, &names).await?.iter().flatten() {
        if table.name.schema.as_ref().is_some_and(|schema| others.contains(schema)) {
            continue;
        }
        let columns =
            table.columns.iter().filter(|column| column.readable && column.holds_values());
        let columns: Vec<_> = columns.map(|column| (table, column)).collect();
        let samples = match samples::sample_all(db, &columns, (SAMPLED_ROWS, 4)).await {
            Err(error)
                if !matches!(Failure::of(db, &error), Failure::Locked | Failure::Disconnected) =>
            {
                continue;
            }
            samples => samples?,
        };
        let has_values =
            |sample: &Option<samples::Sample>| sample.as_ref().is_none_or(|all| !all.is_empty());
        if let Some(index) = samples.iter().position(has_values) {
            return Ok(Some(format!("{}.{}", table.short_name(), columns[index].1.name)));
        }
    }
    Ok(None)
}

/// Stores the keyring, whose first key writes. It does nothing if another process has stored keys first.
pub async fn store(db: Db<'_>, root: &RootKey, keyring: &Keyring) -> Result<(), Error> {
    let mut rows = Vec::new();
    for (index, key) in keyring.keys().iter().enumerate() {
        let number = i64::from(index == 0);
        rows.push(StoredKey::staged(key, number, root.wrap(key, number).await?));
    }
    retrying!(db, stored_keys::install(db))?;
    retrying!(db, boxed(insert(db, keyring, &rows)))
}

async fn insert(db: Db<'_>, keyring: &Keyring, rows: &[StoredKey]) -> Result<(), Error> {
    let lock = state::lock(db).await?;
    let db = lock.db();
    if stored_keys::load(db).await?.is_some() {
        return Ok(lock.rollback().await?);
    }
    keys::admit(&lock, keyring).await?;
    let (records, first) = (keys::load(db).await?, keyring.first());
    let record = |key| records.iter().find(|record| record.checksum == key);
    let begin = |row: &mut StoredKey| {
        row.writes_since = record(first.checksum()).map(|record| record.created_at);
        row.also_reads = keyring.checksums().split_off(1);
        row.also_reads.retain(|key| record(*key).is_none_or(keys::Record::is_active));
    };
    stored_keys::save(&lock, &rows[0].changed(first, begin)).await?;
    for row in &rows[1..] {
        stored_keys::save(&lock, row).await?;
    }
    audit::record(db, "store-keys", "done", &json!({ "stored": keyring.checksums() })).await?;
    Ok(lock.commit().await?)
}
