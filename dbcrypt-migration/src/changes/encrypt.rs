//! From plaintext to ciphertext.

use dbcrypt_core::database::Db;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, cipher, keep, seal, storage_of, unreadable};
use crate::columns::EncryptedColumn;

pub(super) fn task<'a>(db: Db<'_>, column: &'a EncryptedColumn, keyring: &Keyring) -> Task<'a> {
    let (cipher, mut settled) = (cipher(keyring, column), keyring.checksums());
    if column.is_pinned() {
        settled.truncate(1);
    }
    let task = Task::new(column, move |cell, _| {
        let stored = cell.bytes().unwrap_or_default();
        match cipher.open(&stored) {
            Ok(plaintext) => keep(&cipher, column, &stored, &plaintext),
            Err(error) if error.cause == Cause::NotEncrypted => {
                seal(&cipher, column, &stored, storage_of(cell))
            }
            Err(error) => unreadable(error),
        }
    });
    task.among(column.is_stale_sql(db, &settled))
}
