//! From any key to the first.

use std::sync::PoisonError;

use dbcrypt_core::cipher::Unreadable;
use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::database::Db;
use dbcrypt_core::{Cause, Keyring};

use super::nested::Layers;
use super::{Task, Verdict, cipher, reseal, seal, unreadable, weakening};
use crate::FaultCause;
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::Rotation;

pub(super) fn task<'a>(
    db: Db<'_>,
    subject: &'a Subject<'_>,
    column: &'a EncryptedColumn,
    keyring: &Keyring,
    rotation: &'a Rotation,
) -> Task<'a> {
    let (cipher, key) = (cipher(keyring, column), keyring.first().checksum());
    let old_keys =
        subject.with_kept_keys.as_ref().filter(|_| rotation.repairs).unwrap_or(keyring).checksums();
    let layers = Layers::new(subject, column, old_keys.into_iter().skip(1).collect());
    let is_dry_run = subject.is_dry_run;
    let meet = |key| rotation.met.lock().unwrap_or_else(PoisonError::into_inner).insert(key);
    let task = Task::new(column, move |cell, _| {
        let stored = cell.bytes().unwrap_or_default();
        let header = match Header::parse(&stored) {
            Some(header) => header,
            None if column.entry.accept_plaintext => return Verdict::Skip,
            None => return unreadable(Unreadable { cause: Cause::NotEncrypted, checksum: None }),
        };
        let contents = match cipher.open_in_place(header, stored.into_owned()) {
            Ok(contents) => contents,
            Err(cause) => return unreadable(Unreadable { cause, checksum: Some(header.checksum) }),
        };
        let is_current = column.is_current(header, &contents, key);
        if !is_current {
            meet(header.checksum);
        }
        if let Some(inner) = layers.needed_key(&contents.value).filter(|_| contents.inner.is_none())
        {
            match layers.peel(&contents).filter(|_| rotation.repairs) {
                Some(peeled) => {
                    meet(inner);
                    let owner = contents.owner.as_deref();
                    return weakening(column, &contents)
                        .unwrap_or_else(|| seal(&cipher, column, &peeled, owner, header.storage));
                }
                // The outer layer moves first, like any value.
                None if is_current || is_dry_run => {
                    return Verdict::Fault(FaultCause::EncryptedTwice, Some(inner));
                }
                None => {}
            }
        }
        if is_current { Verdict::Good } else { reseal(&cipher, column, &contents, header.storage) }
    });
    if rotation.repairs { task } else { task.among_stale(db, &[key]) }
}
