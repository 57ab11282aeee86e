//! From a retired key to the first.

use dbcrypt_core::database::Db;
use dbcrypt_core::{Cause, Keyring};

use super::{Task, Verdict, cipher, keep, reseal, storage_of, unreadable};
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use dbcrypt_core::cipher::format::Header;

/// `keyring` has the kept keys too.
pub(super) fn task<'a>(
    db: Db<'_>,
    subject: &'a Subject<'_>,
    column: &'a EncryptedColumn,
    keyring: &Keyring,
) -> Task<'a> {
    let cipher = cipher(keyring, column);
    let is_retired = |header: Header| {
        subject
            .records
            .iter()
            .any(|record| record.checksum == header.checksum && !record.is_active())
    };
    let task = Task::new(column, move |cell, _| {
        let stored = cell.bytes().unwrap_or_default();
        match (cipher.open_whole(&stored), Header::parse(&stored).is_some_and(is_retired)) {
            (Ok(contents), true) => reseal(&cipher, column, &contents, storage_of(cell)),
            (Ok(contents), false) => keep(&cipher, column, &stored, &contents),
            (Err(error), false) if error.cause != Cause::UnknownKey => Verdict::Skip,
            (Err(error), _) => unreadable(error),
        }
    });
    task.among_stale(db, &[keyring.first().checksum()])
}
