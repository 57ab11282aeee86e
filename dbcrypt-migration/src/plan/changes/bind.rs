//! From no owner, or another, to the row's. It also puts the inner layer on, or takes it off.

use dbcrypt_core::cipher::owner;
use dbcrypt_core::{Cause, Keyring};

use super::secrets::unopened;
use super::{Task, Verdict, cipher, refused, seal_for_row, storage_of, unreadable, weakening};
use crate::FaultCause;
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
        let mut contents = match cipher.open_whole(&cell.bytes().unwrap_or_default()) {
            Ok(contents) => contents,
            Err(error) if error.cause == Cause::NotEncrypted && column.entry.accept_plaintext => {
                return Verdict::Skip;
            }
            Err(error) => return unreadable(error),
        };
        let is = |owner: &Option<Vec<u8>>, given: &str| *owner == owner::of_text(given.as_bytes());
        let secret = contents.inner.map(|layer| layer.name);
        match (row.admits(column, &contents, false), which) {
            (Ok(()), ToBind::Unbound) if secret != row.secret_name(column) => {}
            (Ok(()), _) => return Verdict::Good,
            (Err(Cause::Unbound), ToBind::Unbound) | (Err(Cause::WrongOwner), ToBind::AllMoved) => {
            }
            (Err(Cause::WrongOwner), ToBind::Moved { from, to })
                if is(&contents.owner, from) && is(&row.owner(), to) => {}
            (Err(cause), ToBind::Unbound) => return refused(cause),
            (Err(_), _) => return Verdict::Skip,
        }
        if secret.is_some() && column.entry.erasable().is_none() && !column.trust.may_be_confirmed()
        {
            return Verdict::Fault(FaultCause::Weakened, None);
        }
        if let Err(cause) = row.secrets.open(&mut contents) {
            return unopened(column, cause);
        }
        weakening(column, &contents).unwrap_or_else(|| {
            seal_for_row(&cipher, column, &contents.value, row, storage_of(cell))
        })
    });
    task.with_owner()
}
