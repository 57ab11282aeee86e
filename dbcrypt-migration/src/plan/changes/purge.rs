//! Whether a value is lost.

use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::cipher::{ColumnCipher, Unreadable};
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::{Cause, Checksum, Keyring};
use dbcrypt_erasure::Purpose;

use super::{Beside, Task, Verdict, cipher, unreadable};
use crate::PurgeAction;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{Labels, Subject};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate<'a> {
    Plaintext,
    Readable,
    /// It does not open, which is no concern of a purge of erased values.
    Unexamined,
    /// It opens under this other label, so `relabel` can save it.
    Mislabelled(&'a str),
    /// Its key is kept, so `recover` can save it.
    Recoverable,
    /// It is of a kind that a later version may read.
    Reserved(Unreadable),
    Lost(Checksum, Cause),
}

/// Tells the fate of one column's values.
pub(crate) struct Fates<'a> {
    /// `None` if everything is to go.
    own: Option<ColumnCipher>,
    labels: &'a Labels,
    action: PurgeAction,
    kept: Vec<Checksum>,
    /// It is set if only the values of erased owners are to go.
    only_erased_in: Option<&'a EncryptedColumn>,
}

impl<'a> Fates<'a> {
    pub fn new(subject: &'a Subject<'_>, column: &'a EncryptedColumn) -> Self {
        Self {
            own: subject.keyring.as_ref().map(|keyring| cipher(keyring, column)),
            labels: &subject.labels,
            only_erased_in: subject.intent.purges_erased().then_some(column),
            action: subject.purge_action(column),
            kept: subject.with_kept_keys.iter().flat_map(Keyring::checksums).collect(),
        }
    }

    pub fn of(&self, cell: &Cell, row: Beside<'_>) -> Fate<'a> {
        let stored = cell.bytes().unwrap_or_default();
        let Some(header) = Header::parse(&stored) else { return Fate::Plaintext };
        if let Some(column) = self.only_erased_in {
            let Some(Ok(contents)) = self.own.as_ref().map(|own| own.open_whole(&stored)) else {
                return Fate::Unexamined;
            };
            // A restore can bring back a value from before its column was erasable.
            let of_row =
                || row.secret_name(column).filter(|_| row.admits(column, &contents, true).is_ok());
            return match contents.inner.map(|layer| layer.name).or_else(of_row) {
                Some(name) if row.secrets.is_erased(name) => {
                    Fate::Lost(header.checksum, Cause::Erased)
                }
                _ => Fate::Readable,
            };
        }
        match self.own.as_ref().map(|own| own.open(&stored)) {
            None => Fate::Lost(header.checksum, Cause::UnknownKey),
            Some(Ok(_)) => Fate::Readable,
            Some(Err(error @ Unreadable { cause: Cause::ReservedKind(_), .. })) => {
                Fate::Reserved(error)
            }
            Some(Err(Unreadable { cause: Cause::UnknownKey, .. }))
                if self.kept.contains(&header.checksum) =>
            {
                Fate::Recoverable
            }
            Some(Err(Unreadable { cause, .. })) => {
                let other = (cause == Cause::Tampered).then(|| self.labels.open(&stored)).flatten();
                other.map_or(Fate::Lost(header.checksum, cause), |(label, _)| {
                    Fate::Mislabelled(label)
                })
            }
        }
    }

    pub fn verdict(&self, fate: Fate<'_>) -> Verdict {
        match (fate, self.action) {
            (Fate::Plaintext | Fate::Unexamined | Fate::Mislabelled(_) | Fate::Recoverable, _) => {
                Verdict::Skip
            }
            (Fate::Readable, _) => Verdict::Good,
            (Fate::Reserved(error), _) => unreadable(error),
            (Fate::Lost(..), PurgeAction::SetNull) => Verdict::Null,
            (Fate::Lost(..), PurgeAction::DeleteRow) => Verdict::DeleteRow,
        }
    }
}

pub(super) fn task<'a>(
    db: Db<'_>,
    subject: &'a Subject<'_>,
    column: &'a EncryptedColumn,
) -> Task<'a> {
    let fates = Fates::new(subject, column);
    let task = Task::new(column, move |cell, row| fates.verdict(fates.of(cell, row)));
    task.for_purge(subject).among(column.looks_encrypted_sql(db))
}

impl<'a> Task<'a> {
    /// Gives it what [`Fates::of`] needs to see.
    pub fn for_purge(self, subject: &'a Subject<'_>) -> Self {
        match subject.intent.purges_erased() {
            true => self.with_secrets(subject, Some(Purpose::Reading)),
            false => self,
        }
    }
}
