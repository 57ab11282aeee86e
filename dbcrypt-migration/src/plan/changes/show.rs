//! A value's plaintext, under the checks that the application's own read makes.

use dbcrypt_core::database::Cell;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, Verdict, cipher, refused, unreadable, verify};
use crate::FaultCause;
use crate::plan::columns::EncryptedColumn;
use crate::plan::trust;

pub(super) fn task<'a>(column: &'a EncryptedColumn, keyring: &Keyring) -> Task<'a> {
    let cipher = cipher(keyring, column);
    let task = Task::new(column, move |cell, row| {
        match cipher.open_whole(&cell.bytes().unwrap_or_default()) {
            Ok(contents)
                if !column.trust.may_be_confirmed()
                    && trust::has_unchecked_owner(&column.entry, &contents) =>
            {
                Verdict::Fault(FaultCause::Weakened, None)
            }
            Ok(mut contents) => match verify::open(column, &mut contents, row, true) {
                Ok(()) => Verdict::Set(Cell::Bytes(contents.value)),
                Err(Cause::Erased) => Verdict::Erased,
                Err(cause) => refused(cause),
            },
            Err(error) if error.cause == Cause::NotEncrypted && column.entry.accept_plaintext => {
                Verdict::Set(cell.clone())
            }
            Err(error) => unreadable(error),
        }
    });
    task.with_owner()
}
