//! Fernet, and django-fernet-fields.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::{Error, Format, Opened, Source, bad_key, key_list, password};

const VERSION: u8 = 0x80;

/// Fernet tokens, of any age.
pub struct Fernet(Vec<Zeroizing<[u8; 32]>>);

fn decode(text: &[u8]) -> Option<Vec<u8>> {
    let length = text.iter().rposition(|byte| *byte != b'=')? + 1;
    URL_SAFE_NO_PAD.decode(&text[..length]).ok()
}

impl Fernet {
    /// Takes URL-safe base64 keys, separated by commas.
    pub fn new(keys: &str) -> Result<Self, Error> {
        key_list(keys, |entry| decode(entry.as_bytes()))
            .map(Self)
            .ok_or_else(|| bad_key("Fernet", "URL-safe base64 of 32 bytes"))
    }

    /// For django-fernet-fields, which derives its key from Django's `SECRET_KEY`.
    pub fn django(secret_key: &str) -> Result<Self, Error> {
        let mut key = Zeroizing::new([0; 32]);
        Hkdf::<Sha256>::new(
            Some(b"django-fernet-fields-hkdf-salt"),
            password("Django", secret_key)?,
        )
        .expand(b"django-fernet-fields", &mut *key)
        .map_err(|_| bad_key("Django", "its SECRET_KEY"))?;
        Ok(Self(vec![key]))
    }

    fn decrypt(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let token = decode(stored)?;
        let (signed, tag) = token.split_last_chunk::<32>()?;
        let (iv, ciphertext) = signed.strip_prefix(&[VERSION])?.get(8..)?.split_at_checked(16)?;
        self.0.iter().find_map(|key| {
            Hmac::<Sha256>::new_from_slice(&key[..16])
                .ok()?
                .chain_update(signed)
                .verify_slice(tag)
                .ok()?;
            cbc::Decryptor::<aes::Aes128>::new_from_slices(&key[16..], iv)
                .ok()?
                .decrypt_padded_vec::<Pkcs7>(ciphertext)
                .ok()
        })
    }
}

impl Format for Fernet {
    fn open(&self, source: &Source<'_>) -> Opened {
        self.decrypt(source.stored).into()
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
