//! Whether a value decrypts.

use dbcrypt_core::{Cause, Keyring, registry};

use super::{Task, Verdict, cipher, unreadable};
use crate::FaultCause;
use crate::columns::EncryptedColumn;

pub(super) fn task<'a>(
    column: &'a EncryptedColumn,
    keyring: &Keyring,
    uses_registry: bool,
    accepts_plaintext: bool,
) -> Task<'a> {
    let (cipher, accepts_plaintext) =
        (cipher(keyring, column), accepts_plaintext && column.entry.accept_plaintext);
    let field =
        registry::fields().iter().find(|field| uses_registry && *field.name() == column.entry.name);
    Task::new(column, move |cell, _| match cipher.open(&cell.bytes().unwrap_or_default()) {
        Ok(plaintext) => match field.is_none_or(|field| field.is_valid(plaintext)) {
            true => Verdict::Good,
            false => Verdict::Fault(FaultCause::Unreadable(Cause::WrongType), None),
        },
        Err(error) if error.cause == Cause::NotEncrypted && accepts_plaintext => Verdict::Skip,
        Err(error) => unreadable(error),
    })
}
