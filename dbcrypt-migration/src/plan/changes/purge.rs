//! Whether a value is lost.

use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::cipher::{ColumnCipher, Unreadable};
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::{Cause, Checksum, Keyring};

use super::{Task, Verdict, cipher, unreadable};
use crate::PurgeAction;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{Labels, Subject};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fate<'a> {
    Plaintext,
    Readable,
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
}

impl<'a> Fates<'a> {
    pub fn new(subject: &'a Subject<'_>, column: &EncryptedColumn) -> Self {
        Self {
            own: subject.keyring.as_ref().map(|keyring| cipher(keyring, column)),
            labels: &subject.labels,
            action: subject.purge_action(column),
            kept: subject.with_kept_keys.iter().flat_map(Keyring::checksums).collect(),
        }
    }

    pub fn of(&self, cell: &Cell) -> Fate<'a> {
        let stored = cell.bytes().unwrap_or_default();
        let Some(header) = Header::parse(&stored) else { return Fate::Plaintext };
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
            (Fate::Plaintext | Fate::Mislabelled(_) | Fate::Recoverable, _) => Verdict::Skip,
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
    Task::new(column, move |cell, _| fates.verdict(fates.of(cell)))
        .among(column.looks_encrypted_sql(db))
}
