//! Plaintext that holds a value of an old key, as after encrypting twice.

use dbcrypt_core::Checksum;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::format::{Header, MAGIC};
use memchr::memmem::Finder;

use super::{Task, Verdict, cipher};
use crate::FaultCause;
use crate::plan::Subject;
use crate::plan::columns::{EncryptedColumn, covers};

/// Looks into the plaintexts of one column.
pub(super) struct Layers {
    old_keys: Vec<Checksum>,
    magic: Finder<'static>,
    /// An inner value may have come from any column.
    ciphers: Vec<ColumnCipher>,
}

impl Layers {
    pub fn new(
        subject: &Subject<'_>,
        column: &EncryptedColumn,
        mut old_keys: Vec<Checksum>,
    ) -> Self {
        if subject.ignored.iter().any(|pattern| covers(pattern, &column.name)) {
            old_keys.clear();
        }
        let keyring = subject.with_kept_keys.iter().filter(|_| !old_keys.is_empty());
        let ciphers = keyring.flat_map(|keyring| {
            subject.labels.iter().map(|label| ColumnCipher::new(keyring, label))
        });
        Self { ciphers: ciphers.collect(), old_keys, magic: Finder::new(MAGIC) }
    }

    fn open(&self, value: &[u8]) -> Option<Contents> {
        Header::parse(value)?;
        self.ciphers.iter().find_map(|cipher| cipher.open_whole(value).ok())
    }

    fn inside(&self, plaintext: &[u8]) -> impl Iterator<Item = Contents> {
        std::iter::successors(self.open(plaintext), |layer| self.open(&layer.value))
    }

    /// The old key that this plaintext needs, at any depth.
    pub fn needed_key(&self, plaintext: &[u8]) -> Option<Checksum> {
        let named = |bytes: &[u8]| {
            let mut headers =
                self.magic.find_iter(bytes).filter_map(|start| Header::parse(&bytes[start..]));
            headers
                .find(|header| self.old_keys.contains(&header.checksum))
                .map(|header| header.checksum)
        };
        named(plaintext).or_else(|| self.inside(plaintext).find_map(|layer| named(&layer.value)))
    }

    /// What is inside all the layers, if that needs no old key and belongs to no other owner.
    pub fn peel(&self, outer: &Contents) -> Option<Vec<u8>> {
        let is_own = |layer: &Contents| layer.owner.is_none() || layer.owner == outer.owner;
        let innermost = self
            .inside(&outer.value)
            .try_fold(None, |_, layer| is_own(&layer).then_some(Some(layer.value)))??;
        self.needed_key(&innermost).is_none().then_some(innermost)
    }
}

/// Finds the plaintexts that need `key`. Values that are under it themselves are left to the scan.
pub(super) fn task<'a>(
    subject: &Subject<'_>,
    column: &'a EncryptedColumn,
    key: Checksum,
) -> Option<Task<'a>> {
    let (cipher, layers) =
        (cipher(subject.keyring.as_ref()?, column), Layers::new(subject, column, vec![key]));
    Some(Task::new(column, move |cell, _| {
        let plaintext = cipher.open(&cell.bytes().unwrap_or_default()).ok();
        let needed = plaintext.and_then(|plaintext| layers.needed_key(&plaintext));
        needed.map_or(Verdict::Skip, |key| Verdict::Fault(FaultCause::EncryptedTwice, Some(key)))
    }))
}
