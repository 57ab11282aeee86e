//! Project-W.

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use zeroize::Zeroizing;

use super::{Error, Format, Opened, Source, bad_key, base64, hex_keys};

/// Project-W's format: ChaCha20, with the nonce in another column. It is not authenticated.
pub struct ProjectW {
    key: Zeroizing<[u8; 32]>,
    nonce_column: String,
}

impl ProjectW {
    /// Takes 64 hex digits, and the name of the column that holds each row's nonce.
    pub fn new(key: &str, nonce_column: &str) -> Result<Self, Error> {
        // With no tag, there is no telling which of several keys is right.
        let [key] = hex_keys("Project-W", key)?
            .try_into()
            .map_err(|_| bad_key("Project-W", "exactly one key"))?;
        Ok(Self { key, nonce_column: nonce_column.into() })
    }

    fn decrypt(&self, source: &Source<'_>) -> Option<Vec<u8>> {
        let mut cipher = ChaCha20::new_from_slices(&*self.key, &base64(source.sibling?)?).ok()?;
        let mut plaintext = source.stored.to_vec();
        cipher.try_apply_keystream(&mut plaintext).ok().map(|()| plaintext)
    }
}

impl Format for ProjectW {
    fn open(&self, source: &Source<'_>) -> Opened {
        if source.stored.is_empty() { Opened::Plaintext } else { self.decrypt(source).into() }
    }

    fn is_authenticated(&self) -> bool {
        false
    }

    fn sibling(&self, _: &str) -> Option<String> {
        Some(self.nonce_column.clone())
    }
}
