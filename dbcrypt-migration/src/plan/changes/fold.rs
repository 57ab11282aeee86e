//! From any spelling to lower case.

use dbcrypt_core::{Keyring, lowercase};

use super::{Task, Verdict, cipher, seal, storage_of};

/// Folds whatever `task` would leave in a row. No header shows a value's case, so it reads them all.
pub(super) fn after<'a>(task: Task<'a>, keyring: &Keyring) -> Task<'a> {
    let Task { column, visit, sibling, owner, needs, .. } = task;
    let cipher = cipher(keyring, column);
    let folding = Task::new(column, move |cell, row| {
        let verdict = visit(cell, row);
        let left = match &verdict {
            Verdict::Set(new) => new,
            Verdict::Good => cell,
            _ => return verdict,
        };
        let plaintext = left.bytes().and_then(|stored| cipher.open(&stored).ok());
        match plaintext.and_then(|plaintext| lowercase::folded(&plaintext)) {
            Some(folded) => seal(&cipher, column, &folded, None, storage_of(left)),
            None => verdict,
        }
    });
    Task { sibling, owner, needs, ..folding }
}
