//! From any key to the first.

use std::sync::PoisonError;

use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::database::Db;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, Verdict, cipher, seal, unreadable};
use crate::columns::EncryptedColumn;
use crate::intent::Rotation;

pub(super) fn task<'a>(
    db: Db<'_>,
    column: &'a EncryptedColumn,
    keyring: &Keyring,
    rotation: &'a Rotation,
) -> Task<'a> {
    let (cipher, key) = (cipher(keyring, column), keyring.first().checksum());
    let task = Task::new(column, move |cell, _| {
        let stored = cell.bytes().unwrap_or_default();
        match (cipher.open(&stored), Header::parse(&stored)) {
            (Ok(plaintext), Some(header)) if !column.is_current(header, key) => {
                rotation.met.lock().unwrap_or_else(PoisonError::into_inner).insert(header.checksum);
                seal(&cipher, column, &plaintext, header.storage)
            }
            (Ok(_), _) => Verdict::Good,
            (Err(error), _)
                if error.cause == Cause::NotEncrypted && column.entry.accept_plaintext =>
            {
                Verdict::Skip
            }
            (Err(error), _) => unreadable(error),
        }
    });
    task.among(column.is_stale_sql(db, &[key]))
}
