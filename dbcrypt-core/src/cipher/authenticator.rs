//! Authenticates a text of the state tables, which stays readable without a key.

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::keys::Key;

/// HMAC-SHA256 of one text, under a key that is derived for what the text is about.
pub struct Authenticator(Hmac<Sha256>);

impl Authenticator {
    pub fn new(key: &Key, subject: &str, text: &str) -> Self {
        // HMAC pads a short key with zeros to its block; doing so here keeps the call infallible.
        let mut block = Zeroizing::new([0; 64]);
        #[expect(clippy::expect_used, reason = "HKDF refuses only outputs over 8,160 bytes")]
        Hkdf::<Sha256>::new(Some(b"dbcrypt-state"), key.bytes())
            .expand(subject.as_bytes(), &mut block[..32])
            .expect("32 bytes is a valid length");
        Self(Hmac::new((&*block).into()).chain_update(text))
    }

    /// The tag, in hex.
    pub fn tag(self) -> String {
        hex::encode(self.0.finalize().into_bytes())
    }

    pub fn accepts(self, tag: &str) -> bool {
        hex::decode(tag).is_ok_and(|tag| self.0.verify_slice(&tag).is_ok())
    }
}
