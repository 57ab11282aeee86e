//! From no owner, or another, to the row's.

use dbcrypt_core::cipher::owner;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, Verdict, cipher, refused, seal_for_row, storage_of, unreadable, weakening};
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::ToBind;

/// Binding reports a value of another owner and leaves it. Rebinding passes over whatever it was
/// not asked to move.
pub(super) fn task<'a>(
    column: &'a EncryptedColumn,
    keyring: &Keyring,
    which: &'a ToBind<'_>,
) -> Task<'a> {
    let cipher = cipher(keyring, column);
    let task = Task::new(column, move |cell, row| {
        let contents = match cipher.open_whole(&cell.bytes().unwrap_or_default()) {
            Ok(contents) => contents,
            Err(error) if error.cause == Cause::NotEncrypted && column.entry.accept_plaintext => {
                return Verdict::Skip;
            }
            Err(error) => return unreadable(error),
        };
        let is = |owner: &Option<Vec<u8>>, given: &str| *owner == owner::of_text(given.as_bytes());
        match (row.admits(column, &contents, false), which) {
            (Ok(()), _) => return Verdict::Good,
            (Err(Cause::Unbound), ToBind::Unbound) | (Err(Cause::WrongOwner), ToBind::AllMoved) => {
            }
            (Err(Cause::WrongOwner), ToBind::Moved { from, to })
                if is(&contents.owner, from) && is(&row.owner(), to) => {}
            (Err(cause), ToBind::Unbound) => return refused(cause),
            (Err(_), _) => return Verdict::Skip,
        }
        weakening(column, &contents).unwrap_or_else(|| {
            seal_for_row(&cipher, column, &contents.value, row, storage_of(cell))
        })
    });
    task.with_owner()
}
