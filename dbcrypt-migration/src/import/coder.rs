//! Coder's two formats.

use sha2::{Digest, Sha256};

use super::{Error, Format, Gcm, Opened, Source, bad_key, base64, key_list};

/// Keys by the seven hex digits that name them.
struct Keys(Vec<(String, Gcm)>);

impl Keys {
    /// `salt` is hashed before the key to give its name.
    fn new(text: &str, salt: &str) -> Result<Self, Error> {
        let named = |key: &[u8; 32]| {
            let digest = hex::encode(Sha256::new().chain_update(salt).chain_update(key).finalize());
            Some((digest[..7].to_owned(), Gcm::new(key)?))
        };
        key_list(text, |entry| base64(entry.as_bytes()))
            .and_then(|keys| keys.iter().map(|key| named(key)).collect())
            .map(Self)
            .ok_or_else(|| bad_key("Coder", "base64 of 32 bytes, or several with commas between"))
    }

    fn get(&self, name: &[u8]) -> Option<&Gcm> {
        self.0.iter().find(|(known, _)| known.as_bytes() == name).map(|(_, key)| key)
    }
}

/// Coder's format with a `<column>_key_id` column. Where that is NULL or empty, the value is plaintext.
pub struct Coder(Keys);

impl Coder {
    /// Takes base64 keys, separated by commas.
    pub fn new(keys: &str) -> Result<Self, Error> {
        Keys::new(keys, "aes256gcm").map(Self)
    }
}

impl Format for Coder {
    fn open(&self, source: &Source<'_>) -> Opened {
        match source.sibling {
            None | Some([]) => Opened::Plaintext,
            Some(name) => self.0.get(name).and_then(|key| key.open_base64(source.stored)).into(),
        }
    }

    fn is_authenticated(&self) -> bool {
        true
    }

    fn sibling(&self, column: &str) -> Option<String> {
        Some(format!("{column}_key_id"))
    }
}

/// Coder's format with a `dbcrypt-` prefix. A value without the prefix is plaintext.
pub struct CoderPrefixed(Keys);

impl CoderPrefixed {
    /// Takes base64 keys, separated by commas.
    pub fn new(keys: &str) -> Result<Self, Error> {
        Keys::new(keys, "").map(Self)
    }

    fn decrypt(&self, encoded: &[u8]) -> Option<Vec<u8>> {
        let frame = base64(encoded)?;
        let (name, rest) = frame.split_at_checked(7)?;
        self.0.get(name)?.open(rest.strip_prefix(b"-")?, &[])
    }
}

impl Format for CoderPrefixed {
    fn open(&self, source: &Source<'_>) -> Opened {
        source
            .stored
            .strip_prefix(b"dbcrypt-")
            .map_or(Opened::Plaintext, |encoded| self.decrypt(encoded).into())
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
