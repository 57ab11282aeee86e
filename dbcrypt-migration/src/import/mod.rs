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

/// Another tool's way of encrypting a column.
pub trait Format: Send + Sync {
    /// Decrypts one value that is not NULL.
    fn open(&self, source: &Source<'_>) -> Opened;

    /// Whether a wrong key always fails. If not, the import demands a known plaintext.
    fn is_authenticated(&self) -> bool;

    /// The name of another column of the row that `open` needs, such as a nonce.
    fn sibling(&self, _column: &str) -> Option<String> {
        None
    }
}

/// A stored value, and where it is.
#[non_exhaustive]
pub struct Source<'a> {
    /// The table, without its schema.
    pub table: &'a str,
    /// The column.
    pub column: &'a str,
    /// The value's bytes.
    pub stored: &'a [u8],
    /// The value of [`Format::sibling`], unless it is NULL.
    pub sibling: Option<&'a [u8]>,
}

impl<'a> Source<'a> {
    /// A value with no sibling, for trying a format outside a database.
    pub fn new(table: &'a str, column: &'a str, stored: &'a [u8]) -> Self {
        Self { table, column, stored, sibling: None }
    }
}

/// What a format makes of a value.
#[non_exhaustive]
pub enum Opened {
    /// It decrypted to this.
    Decrypted(Vec<u8>),
    /// The format itself marks it as not encrypted.
    Plaintext,
    /// It does not decrypt.
    Failed,
}

impl From<Option<Vec<u8>>> for Opened {
    fn from(plaintext: Option<Vec<u8>>) -> Self {
        plaintext.map_or(Self::Failed, Self::Decrypted)
    }
}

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
    Error::refused(format!("the import key is not usable: {format} takes {spelling}"))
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
