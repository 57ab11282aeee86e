//! An ordered list of keys: the first writes, all read.

use std::fmt;

use zeroize::Zeroizing;

use super::list::entries;
use super::{Checksum, Key, KeyError, KeyProblem};

/// The keys a process holds. The first one writes, and all of them read.
#[derive(Clone)]
pub struct Keyring {
    /// Never empty.
    keys: Vec<Key>,
}

/// Opens an `ENC(...)` entry, given the entry and a description of where it stands.
pub(crate) type Unseal<'a> = dyn FnMut(&str, &str) -> Result<Zeroizing<String>, KeyError> + 'a;

impl Keyring {
    /// Builds a keyring from the key that writes and further keys that only read.
    pub fn new(first: Key, others: impl IntoIterator<Item = Key>) -> Result<Self, KeyError> {
        Self::collect("the key list", std::iter::once(first).chain(others).collect())
    }

    /// The same keys behind a new first one, as a rotation needs them.
    pub fn with_first(&self, first: Key) -> Result<Self, KeyError> {
        Self::new(first, self.keys.iter().cloned())
    }

    /// The key that writes.
    pub fn first(&self) -> &Key {
        &self.keys[0]
    }

    /// The checksums of all keys, in order.
    pub fn checksums(&self) -> Vec<Checksum> {
        self.keys.iter().map(Key::checksum).collect()
    }

    /// Spells the keys as `DBCRYPT_KEYS` takes them.
    pub fn expose_base64(&self) -> String {
        let spelled = Zeroizing::new(self.keys.iter().map(Key::expose_base64).collect::<Vec<_>>());
        spelled.join(",")
    }

    /// These keys, followed by those of `others` that are not among them.
    #[doc(hidden)]
    pub fn followed_by(&self, others: impl IntoIterator<Item = Key>) -> Result<Self, KeyError> {
        Self::new(self.first().clone(), self.keys.iter().cloned().chain(others))
    }

    #[doc(hidden)]
    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub(crate) fn find(&self, checksum: Checksum) -> Option<&Key> {
        self.keys.iter().find(|key| key.checksum() == checksum)
    }

    pub(crate) fn parse(
        origin: &str,
        text: &str,
        unseal: &mut Unseal<'_>,
    ) -> Result<Self, KeyError> {
        let mut keys = Vec::new();
        let mut add = |entry: &str| {
            let position = keys.len() + 1;
            Key::parse(entry).map(|key| keys.push(key)).map_err(|problem| KeyError::Invalid {
                origin: origin.into(),
                position,
                problem,
            })
        };
        for (index, entry) in entries(text).enumerate() {
            if entry.starts_with("ENC(") {
                let opened = unseal(entry, &format!("{origin}, key {}", index + 1))?;
                // An empty sealed entry is as much a mistake as an empty open one.
                let mut inner = entries(&opened);
                add(inner.next().unwrap_or_default())?;
                inner.try_for_each(&mut add)?;
            } else {
                add(entry)?;
            }
        }
        Self::collect(origin, keys)
    }

    fn collect(origin: &str, listed: Vec<Key>) -> Result<Self, KeyError> {
        let mut keys = Vec::new();
        for (index, key) in listed.iter().enumerate() {
            let checksum = key.checksum();
            match listed[..index].iter().position(|other| other.checksum() == checksum) {
                None => keys.push(key.clone()),
                Some(other) if listed[other].bytes() == key.bytes() => {}
                Some(other) => {
                    let problem = KeyProblem::SameChecksum { other: other + 1, checksum };
                    return Err(KeyError::Invalid {
                        origin: origin.into(),
                        position: index + 1,
                        problem,
                    });
                }
            }
        }
        if keys.is_empty() {
            return Err(KeyError::Empty { origin: origin.into() });
        }
        Ok(Self { keys })
    }
}

impl From<Key> for Keyring {
    fn from(key: Key) -> Self {
        Self { keys: vec![key] }
    }
}

impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keyring").field(&self.checksums()).finish()
    }
}
