//! From plaintext to ciphertext.

use dbcrypt_core::database::Db;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, cipher, keep, seal_for_row, storage_of, unreadable};
use crate::plan::columns::EncryptedColumn;

pub(super) fn task<'a>(db: Db<'_>, column: &'a EncryptedColumn, keyring: &Keyring) -> Task<'a> {
    let (cipher, mut settled) = (cipher(keyring, column), keyring.checksums());
    if column.is_pinned() {
        settled.truncate(1);
    }
    let task = Task::new(column, move |cell, row| {
        let stored = cell.bytes().unwrap_or_default();
        match cipher.open_whole(&stored) {
            Ok(contents) => keep(&cipher, column, &stored, &contents),
            Err(error) if error.cause == Cause::NotEncrypted => {
                seal_for_row(&cipher, column, &stored, row, storage_of(cell))
            }
            Err(error) => unreadable(error),
        }
    });
    task.with_owner().among_stale(db, &settled)
}
