//! From another label to the column's own.

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, Verdict, cipher, keep, reseal, storage_of, unreadable};
use crate::plan::columns::EncryptedColumn;

/// A header does not show the label, so every value has to be read.
pub(super) fn task<'a>(column: &'a EncryptedColumn, keyring: &Keyring, from: &str) -> Task<'a> {
    let (own, other) = (cipher(keyring, column), ColumnCipher::new(keyring, from));
    Task::new(column, move |cell, _| {
        let stored = cell.bytes().unwrap_or_default();
        match own.open_whole(&stored) {
            Ok(contents) => keep(&own, column, &stored, &contents),
            Err(error) if error.cause == Cause::NotEncrypted => Verdict::Skip,
            Err(error) => match other.open_whole(&stored) {
                Ok(contents) => reseal(&own, column, &contents, storage_of(cell)),
                Err(_) => unreadable(error),
            },
        }
    })
}
