//! Derives a key for each purpose from a key of the keyring, with HKDF-SHA256.

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::keys::Key;

pub(super) fn key(from: &Key, salt: &[u8], info: &[&[u8]]) -> Zeroizing<[u8; 32]> {
    let mut derived = Zeroizing::new([0; 32]);
    #[expect(clippy::expect_used, reason = "HKDF refuses only outputs over 8,160 bytes")]
    Hkdf::<Sha256>::new(Some(salt), from.bytes())
        .expand_multi_info(info, &mut *derived)
        .expect("32 bytes is a valid length");
    derived
}

/// HMAC-SHA256 under such a key.
pub(super) fn mac(from: &Key, salt: &[u8], info: &[&[u8]]) -> Hmac<Sha256> {
    // HMAC pads a short key with zeros to its block; doing so here keeps the call infallible.
    let mut block = Zeroizing::new([0; 64]);
    block[..32].copy_from_slice(&*key(from, salt, info));
    Hmac::new((&*block).into())
}
