//! From any value to one that is made up.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::{Cause, Keyring};

use super::{Task, cipher, refused, seal_for_row, storage_of};
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::made_up::Recipe;

pub(super) fn task<'a>(
    subject: &'a Subject<'_>,
    column: &'a EncryptedColumn,
    keyring: &Keyring,
) -> Task<'a> {
    let (cipher, recipe) = (cipher(keyring, column), Recipe::of(subject, column).ok());
    // With few values to choose from, a composite index holds only if equal values stay equal.
    let keeps_equals =
        column.is_pinned() && recipe.as_ref().is_some_and(|own| own.variety().is_some());
    let (next, counts) = (AtomicU64::new(0), Mutex::new(HashMap::new()));
    Task::new(column, move |cell, row| {
        let new = || next.fetch_add(1, Ordering::Relaxed);
        let count = match cell.bytes().filter(|_| keeps_equals) {
            Some(stored) => *counts
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .entry(stored.into_owned())
                .or_insert_with(new),
            None => new(),
        };
        match recipe.as_ref().and_then(|recipe| recipe.make(count)) {
            Some(plaintext) => seal_for_row(&cipher, column, &plaintext, row, storage_of(cell)),
            None => refused(Cause::WrongType),
        }
    })
}
