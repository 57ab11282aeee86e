//! Whether a value decrypts, is in its owner's row, and is erasable if its column is.

use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::{Cause, Keyring, registry};

use super::{Beside, Task, Verdict, cipher, refused, unreadable};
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
            Ok(mut contents) => match open(column, &mut contents, row, is_tolerant) {
                Err(Cause::Erased) => Verdict::Erased,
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

pub(super) fn open(
    column: &EncryptedColumn,
    contents: &mut Contents,
    row: Beside<'_>,
    is_tolerant: bool,
) -> Result<(), Cause> {
    row.admits(column, contents, is_tolerant)?;
    let is_changing =
        is_tolerant && column.entry.binding.as_ref().is_some_and(|own| own.accepts_unbound);
    match row.secret_name(column).filter(|_| !is_changing) {
        Some(name) if contents.inner.is_none_or(|layer| layer.name != name) => {
            Err(Cause::NotErasable)
        }
        _ => row.secrets.open(contents),
    }
}
