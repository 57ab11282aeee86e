//! The operations. Those that touch values are each a visitor and some checks around the engine.

pub(crate) mod decrypt;
pub(crate) mod encrypt;
pub(crate) mod guard;
pub(crate) mod install;
pub(crate) mod purge;
pub(crate) mod register;
pub(crate) mod retire;
pub(crate) mod rotate;
pub(crate) mod status;
pub(crate) mod verify;

use dbcrypt_core::cipher::format::{MAGIC, Storage};
use dbcrypt_core::cipher::{ColumnCipher, Unreadable};
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::StoredAs;
use sea_orm::prelude::Uuid;

use crate::columns::{Columns, EncryptedColumn};
use crate::engine::Verdict;
use crate::run::{self, Run};
use crate::{Error, FaultCause};

/// Encrypts a plaintext for `target` under the first key. `found` is the storage that the value had.
fn seal(
    cipher: &ColumnCipher,
    target: &EncryptedColumn,
    plaintext: &[u8],
    found: Storage,
) -> Verdict {
    let uuid =
        Uuid::from_slice(plaintext).ok().filter(|_| target.entry.stored_as == Some(StoredAs::Uuid));
    let uuid = uuid.map(|uuid| uuid.to_string());
    let storage = target.storage().unwrap_or(found);
    let sealed = cipher.first().seal(
        target.entry.kind(),
        storage,
        uuid.as_ref().map_or(plaintext, String::as_bytes),
    );
    sealed
        .ok()
        .and_then(|stored| target.cell(stored, storage))
        .map_or(Verdict::Fault(FaultCause::TooLarge, None), Verdict::Set)
}

fn unreadable(error: Unreadable) -> Verdict {
    Verdict::Fault(FaultCause::Unreadable(error.cause), error.checksum)
}

fn looks_encrypted(db: Db<'_>, target: &EncryptedColumn) -> String {
    db.values().starts_with(&target.column, MAGIC)
}

/// Migrations are replayed on empty databases, where there may be no key. That passes as long as no
/// row satisfies `needs_key`, and otherwise fails with the reason why there is no key.
async fn without_keys(
    run: &Run<'_>,
    plan: &Columns,
    needs_key: impl Fn(&EncryptedColumn) -> String + Sync,
) -> Result<(), Error> {
    for unit in &plan.units {
        if unit.any(run.db, &needs_key).await? {
            return run::required_keys(run.settings).map(drop);
        }
    }
    run.note("no key is configured, and no value needs one".into());
    Ok(())
}
