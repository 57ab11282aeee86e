//! From another tool's ciphertext to ours.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, PoisonError};

use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::database::Table;
use dbcrypt_core::{Cause, ColumnName, Keyring};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{Task, Verdict, cipher, keep, seal, seal_for_row, storage_of, unreadable};
use crate::FaultCause;
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::foreign;
use crate::plan::foreign::{Format, Opened, Source};

pub(crate) struct Import {
    pub format: Arc<dyn Format>,
    /// The plaintext of some value.
    pub known: Option<Zeroizing<Vec<u8>>>,
    /// The columns in which that value was found wrapped. Without authentication, nothing less
    /// shows that a value which is ours already has still to be imported.
    pub wrapped: Mutex<Vec<ColumnName>>,
    /// The digests of this run's results that look like another tool's ciphertext themselves. A
    /// secret can be another service's token, and must not be imported a second time.
    pub lookalikes: Mutex<HashSet<[u8; 32]>>,
}

/// A value that the other tool's format has decrypted.
pub(crate) struct Imported<'a> {
    pub plaintext: &'a [u8],
    pub origin: Origin,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Stored,
    /// Inside one of our values, where a plain `encrypt` has put it.
    Wrapped,
    /// The same, but the format would take the result too. So it cannot be told from a value that
    /// has been imported already, and is never changed.
    Ambiguous,
}

impl Import {
    pub fn needs_proof(&self) -> bool {
        !self.format.is_authenticated()
    }

    pub fn is_known(&self, plaintext: &[u8]) -> bool {
        self.known.as_ref().is_some_and(|known| known[..] == *plaintext)
    }

    /// `wanted` sees each foreign plaintext, and says whether to convert it.
    pub fn task<'a>(
        &'a self,
        subject: &Subject<'_>,
        table: &'a Table,
        column: &'a EncryptedColumn,
        keyring: &Keyring,
        wanted: impl Fn(&Imported<'_>) -> bool + Send + Sync + 'a,
    ) -> Task<'a> {
        let cipher = cipher(keyring, column);
        let unwraps = !self.needs_proof()
            || self
                .wrapped
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .contains(&column.entry.name);
        let keeps_lookalikes = subject.allowed.has("lookalikes");
        let lookalikes = || self.lookalikes.lock().unwrap_or_else(PoisonError::into_inner);
        let task = Task::new(column, move |cell, row| {
            let (stored, sibling) = (cell.bytes().unwrap_or_default(), row.sibling.bytes());
            let open = |stored: &[u8]| {
                let (table, column) = (&table.name.table, &column.column.name);
                self.format.open(&Source { table, column, stored, sibling: sibling.as_deref() })
            };
            let is_ambiguous = |plaintext: &[u8]| {
                self.needs_proof() && matches!(open(plaintext), Opened::Decrypted(_))
            };
            let is_result = |plaintext: &[u8]| {
                let known = lookalikes();
                !known.is_empty() && known.contains(&<[u8; 32]>::from(Sha256::digest(plaintext)))
            };
            let convert = |plaintext: &[u8], wrapper: Option<&Contents>| {
                let opens_again =
                    || !self.needs_proof() && matches!(open(plaintext), Opened::Decrypted(_));
                if foreign::marked_format(plaintext).is_some() || opens_again() {
                    lookalikes().insert(Sha256::digest(plaintext).into());
                }
                match wrapper {
                    _ if unwraps && is_ambiguous(plaintext) => {
                        Verdict::Fault(FaultCause::Foreign, None)
                    }
                    Some(wrapper) => {
                        seal(&cipher, column, plaintext, wrapper.owner.as_deref(), storage_of(cell))
                    }
                    None => seal_for_row(&cipher, column, plaintext, row, storage_of(cell)),
                }
            };
            match cipher.open_whole(&stored) {
                Ok(inner)
                    if keeps_lookalikes || inner.inner.is_some() || is_result(&inner.value) =>
                {
                    keep(&cipher, column, &stored, &inner)
                }
                Ok(inner) => match open(&inner.value) {
                    Opened::Decrypted(plaintext) => {
                        let origin = if is_ambiguous(&plaintext) {
                            Origin::Ambiguous
                        } else {
                            Origin::Wrapped
                        };
                        match wanted(&Imported { plaintext: &plaintext, origin }) && unwraps {
                            true => convert(&plaintext, Some(&inner)),
                            false => keep(&cipher, column, &stored, &inner),
                        }
                    }
                    Opened::Failed if foreign::marked_format(&inner.value).is_some() => {
                        Verdict::Fault(FaultCause::Lookalike, None)
                    }
                    _ => keep(&cipher, column, &stored, &inner),
                },
                // A value with our header counts as wrapped only if the other format authenticates its
                // plaintext.
                Err(ours) => match (open(&stored), ours.cause != Cause::NotEncrypted) {
                    (Opened::Decrypted(_), true) if self.needs_proof() => unreadable(ours),
                    (Opened::Decrypted(plaintext), _)
                        if wanted(&Imported { plaintext: &plaintext, origin: Origin::Stored }) =>
                    {
                        convert(&plaintext, None)
                    }
                    (Opened::Decrypted(_), _) => Verdict::Skip,
                    (Opened::Plaintext, true) => unreadable(ours),
                    (Opened::Plaintext, false) => {
                        seal_for_row(&cipher, column, &stored, row, storage_of(cell))
                    }
                    (Opened::Failed, _) => Verdict::Fault(FaultCause::Foreign, ours.checksum),
                },
            }
        });
        let sibling = self.format.sibling(&column.column.name).and_then(|name| table.column(&name));
        Task { sibling, ..task.with_owner() }
    }
}
