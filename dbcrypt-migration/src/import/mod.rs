//! Readers for other tools' ciphertext, for [`EncryptColumns::from_format`](crate::EncryptColumns::from_format).
//!
//! Each takes its secret spelled as that tool spells it. None can write its format.

mod cloudstack;
mod coder;
mod fernet;
mod lockbox;
mod project_w;
mod rails;
mod spotter;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use zeroize::Zeroizing;

pub use cloudstack::{CloudStackV1, CloudStackV2};
pub use coder::{Coder, CoderPrefixed};
pub use fernet::Fernet;
pub use lockbox::{Lockbox, LockboxType};
pub use project_w::ProjectW;
pub use rails::Rails;
pub use spotter::Spotter;

use crate::Error;
pub use crate::plan::foreign::{Format, Opened, Source};

/// AES-256-GCM over nonce, ciphertext and tag, which most of the formats share.
struct Gcm(Aes256Gcm);

impl Gcm {
    fn new(key: &[u8]) -> Option<Self> {
        Aes256Gcm::new_from_slice(key).ok().map(Self)
    }

    fn open(&self, body: &[u8], aad: &[u8]) -> Option<Vec<u8>> {
        let (nonce, msg) = body.split_first_chunk::<12>()?;
        self.0.decrypt(nonce.into(), Payload { msg, aad }).ok()
    }

    fn open_base64(&self, text: &[u8]) -> Option<Vec<u8>> {
        self.open(&base64(text)?, &[])
    }
}

fn base64(text: &[u8]) -> Option<Vec<u8>> {
    STANDARD.decode(text).ok()
}

fn bad_key(format: &str, spelling: &str) -> Error {
    Error::bad_request(format!("the import key is not usable: {format} takes {spelling}"))
}

/// Decodes each of a comma-separated list of 32-byte keys.
fn key_list(
    text: &str,
    decode: impl Fn(&str) -> Option<Vec<u8>>,
) -> Option<Vec<Zeroizing<[u8; 32]>>> {
    let entries = text
        .split(',')
        .map(|entry| entry.trim().trim_matches(['"', '\'']))
        .filter(|entry| !entry.is_empty());
    let keys = entries
        .map(|entry| Some(Zeroizing::new(Zeroizing::new(decode(entry)?)[..].try_into().ok()?)));
    keys.collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty())
}

fn hex_keys(format: &str, text: &str) -> Result<Vec<Zeroizing<[u8; 32]>>, Error> {
    key_list(text, |entry| hex::decode(entry).ok()).ok_or_else(|| bad_key(format, "64 hex digits"))
}

fn password<'a>(format: &str, text: &'a str) -> Result<&'a [u8], Error> {
    if text.is_empty() {
        Err(bad_key(format, "a password that is not empty"))
    } else {
        Ok(text.as_bytes())
    }
}
