//! Owners' states, in a bounded amount of memory.
//!
//! It is many short sorted lists, since a hash table could double its memory, and would leave copies of
//! secrets behind when it grows. Names are hashes, so they spread evenly.

use std::sync::{Mutex, MutexGuard, PoisonError};

use dbcrypt_core::cipher::inner::SecretName;
use zeroize::{DefaultIsZeroes, Zeroizing};

use crate::State;

const LONGEST_LIST: usize = 1024;

#[derive(Clone, Copy, Default)]
struct Entry {
    name: SecretName,
    state: u8,
    secret: [u8; 32],
}

impl DefaultIsZeroes for Entry {}

type List = Zeroizing<Vec<Entry>>;

pub(crate) struct Cache {
    /// Never empty.
    lists: Box<[Mutex<List>]>,
    list_length: usize,
}

fn lock(list: &Mutex<List>) -> MutexGuard<'_, List> {
    list.lock().unwrap_or_else(PoisonError::into_inner)
}

fn find(list: &List, name: SecretName) -> Result<usize, usize> {
    let number = |name: SecretName| u128::from_le_bytes(name.0);
    list.binary_search_by_key(&number(name), |entry| number(entry.name))
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        // The lists are made at once, so an absurd limit must not be taken at its word.
        let entries = (bytes / size_of::<Entry>()).min(1 << 30);
        let lists = entries.div_ceil(LONGEST_LIST).max(1);
        Self { lists: (0..lists).map(|_| Mutex::default()).collect(), list_length: entries / lists }
    }

    fn list(&self, name: SecretName) -> MutexGuard<'_, List> {
        lock(&self.lists[u128::from_le_bytes(name.0) as usize % self.lists.len()])
    }

    pub fn get(&self, name: SecretName) -> Option<State> {
        let list = self.list(name);
        let entry = &list[find(&list, name).ok()?];
        Some(State::from_parts(entry.state.into(), &entry.secret))
    }

    /// In a full list it takes the place of a neighbour, which is as good as a random choice.
    pub fn put(&self, name: SecretName, state: &State) {
        let ((state, secret), mut list) = (state.to_parts(), self.list(name));
        let (entry, length) = (Entry { name, state, secret }, list.len());
        match find(&list, name) {
            Ok(at) => list[at] = entry,
            Err(_) if self.list_length == 0 => {}
            Err(at) if length == self.list_length => list[at.min(length - 1)] = entry,
            Err(at) => {
                if length == list.capacity() {
                    let mut larger =
                        Vec::with_capacity((length + length / 4 + 4).min(self.list_length));
                    larger.extend_from_slice(&list);
                    *list = larger.into();
                }
                list.insert(at, entry);
            }
        }
    }

    pub fn clear(&self) {
        self.lists.iter().for_each(|list| *lock(list) = List::default());
    }
}
