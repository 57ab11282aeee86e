//! Authenticates a text of the state tables, which stays readable without a key.

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::derive;
use crate::keys::Key;

/// HMAC-SHA256 of one text, under a key that is derived for what the text is about.
pub struct Authenticator(Hmac<Sha256>);

impl Authenticator {
    pub fn new(key: &Key, subject: &str, text: &str) -> Self {
        Self(derive::mac(key, b"dbcrypt-state", &[subject.as_bytes()]).chain_update(text))
    }

    /// The tag, in hex.
    pub fn tag(self) -> String {
        hex::encode(self.0.finalize().into_bytes())
    }

    pub fn accepts(self, tag: &str) -> bool {
        hex::decode(tag).is_ok_and(|tag| self.0.verify_slice(&tag).is_ok())
    }
}
