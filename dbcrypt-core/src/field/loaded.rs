//! Remembers which stored value each bound field was last read from.
//!
//! Moving a row writes its bound values again, and a model has only their plaintext. With this, the
//! update can check that the row still has the value that was loaded.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use sea_orm::Value;

use super::Field;
use crate::cipher::format::Storage;
use crate::cipher::owner;

/// At least this many of the latest reads are remembered, and at most twice as many.
const READS: usize = 50_000;
/// Every stored value has at least this many bytes.
const START: usize = Storage::Binary.stored_len(0);

/// The start of a stored value, which reaches into its nonce, and a digest of its owner.
#[derive(Clone, Copy)]
pub(super) struct Version {
    start: [u8; START],
    owner: u64,
}

/// It holds digests under a random key, and no plaintext.
#[derive(Default)]
pub(crate) struct Loaded {
    hasher: RandomState,
    /// The newer reads, and the older ones.
    reads: Mutex<[HashMap<u64, Version>; 2]>,
}

impl Version {
    pub fn start(&self, storage: Storage) -> Value {
        match storage {
            Storage::Text => String::from_utf8_lossy(&self.start).as_ref().into(),
            Storage::Binary => self.start.to_vec().into(),
        }
    }

    pub const LENGTH: usize = START;
}

impl Loaded {
    fn reads(&self) -> MutexGuard<'_, [HashMap<u64, Version>; 2]> {
        self.reads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn digest(&self, field: &Field, key: &[Value], plaintext: &[u8]) -> u64 {
        let part =
            |value: &Value| owner::of_value(value).unwrap_or_else(|| format!("{value:?}").into());
        self.hasher.hash_one((field.label(), key.iter().map(part).collect::<Vec<_>>(), plaintext))
    }

    pub(super) fn start_of(stored: &[u8]) -> Option<[u8; START]> {
        stored.first_chunk().copied()
    }

    pub(super) fn remember(
        &self,
        field: &Field,
        key: &[Value],
        plaintext: &[u8],
        start: [u8; START],
        owner: Option<&[u8]>,
    ) {
        let (digest, version) = (
            self.digest(field, key, plaintext),
            Version { start, owner: self.hasher.hash_one(owner) },
        );
        let [newer, older] = &mut *self.reads();
        if newer.len() == READS {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(digest, version);
    }

    /// The value that this plaintext was last read from, in the row with this primary key.
    pub(super) fn recall(&self, field: &Field, key: &[Value], plaintext: &[u8]) -> Option<Version> {
        let digest = self.digest(field, key, plaintext);
        self.reads().iter().find_map(|reads| reads.get(&digest)).copied()
    }

    pub(super) fn is_owner(&self, version: Version, owner: &Value) -> bool {
        version.owner == self.hasher.hash_one(owner::of_value(owner).as_deref())
    }
}
