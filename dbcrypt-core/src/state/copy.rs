//! The state tables of a copy, which is to keep nothing of its original's keys.

use sea_orm::DbErr;

use super::{Lock, audit, catalog, declarations, stored_keys};
use crate::database::Db;

/// The entry that a cleared audit trail starts with.
const MASKED: &str = "masked";

/// Removes every key, kept and stored ones too, and all that names one. The audit trail goes as well, since it
/// names erased owners. The catalog stays.
pub async fn forget_original(lock: &Lock) -> Result<(), DbErr> {
    let db = lock.db();
    let is_managed = db.schema().exists(db, stored_keys::TABLE).await?;
    let tables =
        [("dbcrypt_keys", "checksum"), ("dbcrypt_instances", "id"), ("dbcrypt_audit", "id")];
    for (table, key) in
        tables.into_iter().chain(is_managed.then_some((stored_keys::TABLE, "checksum")))
    {
        lock.overwrite(&db.state_tables().delete_all(table, key), Vec::new()).await?;
    }
    super::mark_managed(lock, false).await?;
    for entry in catalog::load(db).await?.iter().filter(|entry| entry.pin.is_some()) {
        catalog::set_pin(db, &entry.name, None).await?;
    }
    declarations::update(lock, |all| all.values_mut().for_each(|own| own.confirmed = None)).await?;
    audit::record(db, MASKED, "done", &serde_json::json!({})).await
}

/// Whether the database has forgotten an original before.
pub async fn is_masked(db: Db<'_>) -> Result<bool, DbErr> {
    db.any("dbcrypt_audit", &format!("operation = '{MASKED}'")).await
}
