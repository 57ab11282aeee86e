//! Plaintext that holds a value of an old key, as after encrypting twice.

use dbcrypt_core::Checksum;
use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::format::{Header, MAGIC};
use memchr::memmem::Finder;

use super::{Task, Verdict, cipher};
use crate::FaultCause;
use crate::plan::Subject;
use crate::plan::columns::{EncryptedColumn, covers};

/// Looks into the plaintexts of one column.
pub(super) struct Layers<'a> {
    subject: &'a Subject<'a>,
    column: &'a EncryptedColumn,
    old_keys: Vec<Checksum>,
    magic: Finder<'static>,
}

impl<'a> Layers<'a> {
    pub fn new(
        subject: &'a Subject<'_>,
        column: &'a EncryptedColumn,
        mut old_keys: Vec<Checksum>,
    ) -> Self {
        if subject.ignored.iter().any(|pattern| covers(pattern, &column.name)) {
            old_keys.clear();
        }
        Self { subject, column, old_keys, magic: Finder::new(MAGIC) }
    }

    /// Each inner layer with its label, which may be any column's.
    fn inside(&self, plaintext: &[u8]) -> impl Iterator<Item = (&'a str, Contents)> {
        let labels = &self.subject.labels;
        let first = (!self.old_keys.is_empty()).then(|| labels.open(plaintext)).flatten();
        std::iter::successors(first, |(_, layer)| labels.open(&layer.value))
    }

    /// The old key that this plaintext needs, at any depth.
    pub fn needed_key(&self, plaintext: &[u8]) -> Option<Checksum> {
        // Nearly every plaintext ends here.
        self.magic.find(plaintext)?;
        let named = |bytes: &[u8]| {
            let mut headers =
                self.magic.find_iter(bytes).filter_map(|start| Header::parse(&bytes[start..]));
            headers
                .find(|header| self.old_keys.contains(&header.checksum))
                .map(|header| header.checksum)
        };
        named(plaintext)
            .or_else(|| self.inside(plaintext).find_map(|(_, layer)| named(&layer.value)))
    }

    /// What is inside all the layers, if each was written for this column and this owner. A user
    /// can save any stored value that they have seen as their own, and must not get it opened.
    pub fn peel(&self, outer: &Contents) -> Option<Vec<u8>> {
        let entry = &self.column.entry;
        let is_own = |label: &str, layer: &Contents| {
            let is_allowed = self.subject.allowed.has(&format!("inner-label:{label}"));
            let may_be_unbound =
                is_allowed || entry.binding.as_ref().is_some_and(|own| own.accepts_unbound);
            (label == entry.label || is_allowed)
                && layer.inner.is_none()
                && (layer.owner == outer.owner || layer.owner.is_none() && may_be_unbound)
        };
        let innermost = self.inside(&outer.value).try_fold(None, |_, (label, layer)| {
            is_own(label, &layer).then_some(Some(layer.value))
        })??;
        self.needed_key(&innermost).is_none().then_some(innermost)
    }
}

/// Finds the plaintexts that need `key`. Values that are under it themselves are left to the scan.
pub(super) fn task<'a>(
    subject: &'a Subject<'_>,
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
