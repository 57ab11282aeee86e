//! Owners' states, in a bounded amount of memory.
//!
//! It is many short sorted lists, since a hash table could double its memory, and would leave copies of
//! secrets behind when it grows. Names are hashes, so they spread evenly.

use std::sync::{Mutex, MutexGuard, PoisonError};

use dbcrypt_core::cipher::inner::SecretName;
use zeroize::{DefaultIsZeroes, Zeroizing};

use crate::State;

const LONGEST_LIST: usize = 256;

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

/// As `binary_search`, but it starts where the name should be, and so touches less memory.
fn find(list: &List, name: SecretName) -> Result<usize, usize> {
    let number = |name: SecretName| u128::from_le_bytes(name.0);
    let wanted = number(name);
    let mut at = (wanted >> 112) as usize * list.len() / (1 << 16);
    while at > 0 && number(list[at - 1].name) >= wanted {
        at -= 1;
    }
    at += list[at..].iter().take_while(|entry| number(entry.name) < wanted).count();
    if list.get(at).is_some_and(|entry| entry.name == name) { Ok(at) } else { Err(at) }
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

#[cfg(test)]
mod tests {
    use dbcrypt_core::cipher::inner::OwnerSecret;

    use super::*;

    #[test]
    fn it_gives_each_owner_its_own_secret_or_none() {
        let name = |owner: u16| SecretName::of("patient", &owner.to_be_bytes());
        for room in [0, 1, 700, 20_000] {
            let cache = Cache::new(room * size_of::<Entry>());
            for owner in 0..5000 {
                cache.put(name(owner), &State::Live(OwnerSecret([owner as u8; 32].into())));
            }
            let mut held = 0;
            for owner in 0..6000 {
                let Some(state) = cache.get(name(owner)) else { continue };
                assert_eq!(state.to_parts(), (0, [owner as u8; 32]));
                held += 1;
            }
            assert!(
                (room.min(5000) * 99 / 100..=room.min(5000)).contains(&held),
                "{held} of {room}"
            );
        }
    }
}
