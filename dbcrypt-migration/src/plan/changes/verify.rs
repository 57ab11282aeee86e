//! Whether a value decrypts, and is in its owner's row.

use dbcrypt_core::{Cause, Keyring, registry};

use super::{Task, Verdict, cipher, refused, unreadable};
use crate::plan::columns::EncryptedColumn;

pub(super) fn task<'a>(
    column: &'a EncryptedColumn,
    keyring: &Keyring,
    uses_registry: bool,
    is_tolerant: bool,
) -> Task<'a> {
    let cipher = cipher(keyring, column);
    let field =
        registry::fields().iter().find(|field| uses_registry && *field.name() == column.entry.name);
    let task = Task::new(column, move |cell, row| {
        match cipher.open_whole(&cell.bytes().unwrap_or_default()) {
            Ok(contents) => match row.admits(column, &contents, is_tolerant) {
                Err(cause) => refused(cause),
                Ok(()) if field.is_none_or(|field| field.is_valid(contents.value)) => Verdict::Good,
                Ok(()) => refused(Cause::WrongType),
            },
            Err(error)
                if error.cause == Cause::NotEncrypted
                    && is_tolerant
                    && column.entry.accept_plaintext =>
            {
                Verdict::Skip
            }
            Err(error) => unreadable(error),
        }
    });
    task.with_owner()
}
