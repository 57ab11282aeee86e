//! Computes the tags of an index.
//!
//! An index has few terms, and a tag costs more than encrypting a short value. So once a column has had many writes,
//! its tags are remembered. That keeps terms in memory, for no longer than the key that opens their values.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use hmac::{Hmac, Mac};
use sha2::Sha256;
use zeroize::Zeroize;

use super::derive;
use crate::index::{Index, NAME_DIGITS};
use crate::keys::Key;

/// The memo takes 64 KiB, which a process with a thousand scopes should not spend on each.
const TAGS_BEFORE_MEMO: u32 = 1000;
const SLOT_BITS: u32 = 13;

/// For one key and one label.
pub(super) struct Tagger {
    mac: Hmac<Sha256>,
    computed: AtomicU32,
    memo: OnceLock<Memo>,
}

/// Each slot has a term in its upper 48 bits, and that term's tag in the rest.
struct Memo {
    index: Index,
    slots: Box<[AtomicU64]>,
}

impl Tagger {
    pub fn new(key: &Key, label: &str) -> Self {
        let mac = derive::mac(key, b"dbcrypt-index", &[label.as_bytes()]);
        Self { mac, computed: AtomicU32::new(0), memo: OnceLock::new() }
    }

    pub fn tag(&self, index: Index, term: &[u8]) -> u16 {
        let (Some(memo), Some(packed)) = (self.memo(index), pack(term)) else {
            return self.compute(index, term);
        };
        let place = packed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOT_BITS);
        let slot = &memo.slots[place as usize];
        match slot.load(Relaxed) {
            known if known >> 16 == packed => known as u16,
            _ => {
                let tag = self.compute(index, term);
                slot.store(packed << 16 | u64::from(tag), Relaxed);
                tag
            }
        }
    }

    fn memo(&self, index: Index) -> Option<&Memo> {
        if self.memo.get().is_none() && self.computed.fetch_add(1, Relaxed) < TAGS_BEFORE_MEMO {
            return None;
        }
        let slots = || (0..1 << SLOT_BITS).map(|_| AtomicU64::new(0)).collect();
        Some(self.memo.get_or_init(|| Memo { index, slots: slots() }))
            .filter(|memo| memo.index == index)
    }

    fn compute(&self, index: Index, term: &[u8]) -> u16 {
        let mut mac = self.mac.clone();
        mac.update(&index.digits(0)[..NAME_DIGITS]);
        mac.update(term);
        let digest = mac.finalize().into_bytes();
        u16::from_be_bytes([digest[0], digest[1]]) >> (16 - index.bits)
    }
}

/// A number of 48 bits that only this term has. It is never 0, which stands for an empty slot.
fn pack(term: &[u8]) -> Option<u64> {
    let fits = term.len() <= 6 && term.first().is_some_and(|first| *first != 0);
    fits.then(|| term.iter().fold(0, |packed, byte| packed << 8 | u64::from(*byte)))
}

impl Drop for Memo {
    fn drop(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.get_mut().zeroize());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::Part;

    #[test]
    fn a_remembered_tag_is_the_computed_one() {
        let tagger = Tagger::new(&Key::generate().unwrap(), "patients.name");
        let indexes = [3, 4].map(|length| Index::new(Part::Prefix(length), Some(16)));
        let odd = ["", "\0", "\0\0", "a", "\0a", "a\0", "abcdef", "zabcdef", "yabcdef", "жук"];
        // There are more terms than slots, and each comes twice.
        let terms = (0..10_000).map(|number| number.to_string()).chain(odd.map(String::from));
        for term in terms.clone().chain(terms) {
            for index in indexes {
                let term = term.as_bytes();
                assert_eq!(tagger.tag(index, term), tagger.compute(index, term));
            }
        }
        assert!(tagger.memo.get().is_some());
    }
}
