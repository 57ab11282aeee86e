//! Encrypting from another tool's ciphertext.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::database::Cell;
use dbcrypt_core::database::Table;
use dbcrypt_core::{Cause, Keyring};
use zeroize::Zeroizing;

use super::{EncryptColumns, already_ours, storage_of};
use crate::columns::{Columns, EncryptedColumn};
use crate::engine::{Pass, Task, Verdict};
use crate::import::{Format, Opened, Source};
use crate::operations::{seal, unreadable};
use crate::run::Run;
use crate::{Error, FaultCause};

/// A wrong key turns some row into a shorter text too easily.
const SHORTEST_PROOF: usize = 4;

#[derive(Clone, Default)]
pub(super) struct Import {
    format: Option<Arc<dyn Format>>,
    known: Option<Zeroizing<Vec<u8>>>,
}

impl fmt::Debug for Import {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import").finish_non_exhaustive()
    }
}

impl EncryptColumns {
    /// Takes the columns to hold another tool's ciphertext. A value that does not decrypt is
    /// reported and left alone.
    pub fn from_format(mut self, format: impl Format + 'static) -> Self {
        self.import.format = Some(Arc::new(format));
        self
    }

    /// The plaintext of any one value, at least four bytes long. A format without authentication
    /// writes nothing until a value has decrypted to it.
    pub fn known_plaintext(mut self, plaintext: impl Into<Vec<u8>>) -> Self {
        self.import.known = Some(Zeroizing::new(plaintext.into()));
        self
    }
}

impl Import {
    pub fn is_set(&self) -> bool {
        self.format.is_some()
    }

    fn needs_proof(&self) -> bool {
        self.format.as_ref().is_some_and(|format| !format.is_authenticated())
    }

    fn is_known(&self, plaintext: &[u8]) -> bool {
        self.known.as_ref().is_some_and(|known| known[..] == *plaintext)
    }

    /// With `spare_proof`, values that decrypt to the known plaintext are skipped.
    pub fn work<'a>(
        &'a self,
        table: &'a Table,
        target: &'a EncryptedColumn,
        keyring: &Keyring,
        spare_proof: bool,
    ) -> Result<Option<Task<'a>>, Error> {
        self.watched_work(table, target, keyring, move |plaintext| {
            !(spare_proof && self.is_known(plaintext))
        })
    }

    /// `wanted` sees each foreign plaintext, and says whether to convert it.
    fn watched_work<'a>(
        &'a self,
        table: &'a Table,
        target: &'a EncryptedColumn,
        keyring: &Keyring,
        wanted: impl Fn(&[u8]) -> bool + Send + Sync + 'a,
    ) -> Result<Option<Task<'a>>, Error> {
        let Some(format) = &self.format else { return Ok(None) };
        let sibling = format.sibling(&target.column.name).map(|name| {
            table.column(&name).ok_or_else(|| {
                Error::refused(format!(
                    "this format also needs the column {}",
                    table.name_of(&name)
                ))
            })
        });
        let cipher = ColumnCipher::new(keyring, &target.entry.label);
        let visit = move |cell: &Cell, sibling: &Cell| {
            let (stored, sibling) = (cell.bytes().unwrap_or_default(), sibling.bytes());
            let ours = match cipher.open(&stored) {
                Ok(plaintext) => return already_ours(&cipher, target, &stored, &plaintext),
                Err(error) => error,
            };
            let source = Source {
                table: &table.name.table,
                column: &target.column.name,
                stored: &stored,
                sibling: sibling.as_deref(),
            };
            // What has our header is wrapped only if the other format vouches for it.
            let has_our_header = ours.cause != Cause::NotEncrypted;
            match format.open(&source) {
                Opened::Decrypted(_) if has_our_header && !format.is_authenticated() => {
                    unreadable(ours)
                }
                Opened::Decrypted(plaintext) if wanted(&plaintext) => {
                    seal(&cipher, target, &plaintext, storage_of(cell))
                }
                Opened::Decrypted(_) => Verdict::Skip,
                Opened::Plaintext if has_our_header => unreadable(ours),
                Opened::Plaintext => seal(&cipher, target, &stored, storage_of(cell)),
                Opened::Failed => Verdict::Fault(FaultCause::Foreign, ours.checksum),
            }
        };
        Ok(Some(Task {
            target,
            visit: Box::new(visit),
            candidates: None,
            sibling: sibling.transpose()?,
        }))
    }

    /// Reads the columns, and refuses unless a value decrypts to the known plaintext.
    pub async fn prove_key(
        &self,
        run: &Run<'_>,
        plan: &Columns,
        keyring: &Keyring,
    ) -> Result<(), Error> {
        if !self.needs_proof() {
            return Ok(());
        }
        let (any, proven) = (AtomicBool::new(false), AtomicBool::new(false));
        let watch = |plaintext: &[u8]| {
            any.store(true, Ordering::Relaxed);
            proven.fetch_or(
                plaintext.len() >= SHORTEST_PROOF && self.is_known(plaintext),
                Ordering::Relaxed,
            );
            false
        };
        for unit in &plan.units {
            let work = unit.targets.iter().filter_map(|target| {
                self.watched_work(&unit.table, target, keyring, watch).transpose()
            });
            let work = work.collect::<Result<Vec<_>, _>>()?;
            Pass::reading(&unit.table, &work).tally(run, run.db).await?;
        }
        if proven.into_inner() || !any.into_inner() {
            return Ok(());
        }
        Err(Error::refused(match &self.known {
            Some(known) if known.len() >= SHORTEST_PROOF => {
                "no value decrypts to the known plaintext, so the import key is not proven; nothing was changed"
            }
            _ => {
                "this format cannot tell a wrong key from the right one. Give the plaintext of any one value, at \
                 least 4 bytes long, in DBCRYPT_IMPORT_KNOWN_PLAINTEXT (`known_plaintext` in a migration)"
            }
        }))
    }

    /// The value that proves the key goes last, so that an interrupted import can prove it again.
    pub async fn convert_all_but_the_proof(
        &self,
        run: &Run<'_>,
        plan: &Columns,
        keyring: &Keyring,
    ) -> Result<(), Error> {
        if !self.needs_proof() || run.settings.dry_run {
            return Ok(());
        }
        for unit in &plan.units {
            let targets = unit.targets.iter().filter(|target| !target.is_pinned());
            let work = targets
                .filter_map(|target| self.work(&unit.table, target, keyring, true).transpose());
            let work = work.collect::<Result<Vec<_>, _>>()?;
            let pass = Pass {
                writes: true,
                key: Some(keyring.first().checksum()),
                ..Pass::reading(&unit.table, &work)
            };
            let (tally, outcome) = pass.run(run, run.db).await;
            tally.report_changes(run, &pass);
            outcome?;
        }
        Ok(())
    }
}
