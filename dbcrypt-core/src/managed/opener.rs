//! Opens stored keys, and asks the root key only once for each.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::RootKey;
use super::root::altered;
use crate::state::stored_keys::{self, StoredKey, StoredKeys};
use crate::{Checksum, Key, KeyError, Keyring};

pub struct Opener {
    pub root: RootKey,
    /// Each key, with the number that was wrapped with it.
    opened: Mutex<BTreeMap<Checksum, (Key, i64)>>,
}

impl Opener {
    pub fn new(root: RootKey) -> Self {
        Self { root, opened: Mutex::default() }
    }

    fn opened(&self) -> MutexGuard<'_, BTreeMap<Checksum, (Key, i64)>> {
        self.opened.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The row's key, if the row is authentic.
    pub async fn key(&self, row: &StoredKey) -> Result<Key, KeyError> {
        let known = self.opened().get(&row.checksum).cloned();
        match known {
            Some((key, number)) if number == row.number && row.is_authentic(&key) => Ok(key),
            Some(_) => Err(altered(row.checksum)),
            None => {
                let (key, _) = self.root.unwrap(row).await?;
                self.opened().insert(row.checksum, (key.clone(), row.number));
                Ok(key)
            }
        }
    }

    /// The writer, followed by the `wanted` keys.
    pub async fn keyring(
        &self,
        stored: &StoredKeys,
        wanted: &[Checksum],
    ) -> Result<Keyring, KeyError> {
        let (first, mut others) = (self.key(stored.writer()?).await?, Vec::new());
        for key in wanted {
            others.push(
                self.key(stored.find(*key).ok_or_else(|| stored_keys::missing(*key))?).await?,
            );
        }
        Keyring::new(first, others)
    }

    /// Whether these keys open without the root key.
    pub(crate) fn has_opened(&self, keys: &[Checksum]) -> bool {
        let opened = self.opened();
        keys.iter().all(|key| opened.contains_key(key))
    }

    pub(crate) fn forget(&self, keys: &[Checksum]) {
        self.opened().retain(|key, _| !keys.contains(key));
    }
}
