//! Rails' Active Record Encryption.

use std::io::Read;

use dbcrypt_core::MAX_VALUE_BYTES;
use pbkdf2::pbkdf2_hmac;
use serde::Deserialize;
use zeroize::Zeroizing;

use super::{Error, Format, Gcm, Opened, Source, base64, password};

const ROUNDS: u32 = 65_536;

/// Active Record Encryption's messages: random, deterministic or envelope, compressed or not.
/// Text in ISO-8859-1 becomes UTF-8.
pub struct Rails(Vec<Gcm>);

#[derive(Deserialize)]
struct Message {
    #[serde(rename = "p")]
    payload: String,
    #[serde(rename = "h")]
    headers: Headers,
}

#[derive(Deserialize)]
struct Headers {
    iv: String,
    #[serde(rename = "at")]
    tag: String,
    #[serde(rename = "c", default)]
    compressed: bool,
    #[serde(rename = "e")]
    encoding: Option<String>,
    #[serde(rename = "k")]
    data_key: Option<Box<Message>>,
}

impl Message {
    fn open(&self, keys: &[Gcm]) -> Option<Vec<u8>> {
        let [iv, payload, tag] = [&self.headers.iv, &self.payload, &self.headers.tag]
            .map(|part| base64(part.as_bytes()));
        let body = [iv?, payload?, tag?].concat();
        keys.iter().find_map(|key| key.open(&body, &[]))
    }
}

impl Rails {
    /// Takes `primary_key` or `deterministic_key`, or several with commas between, and
    /// `key_derivation_salt`.
    pub fn new(keys: &str, salt: &str) -> Result<Self, Error> {
        password("Rails", keys)?;
        // A comma may also be part of a key.
        let mut passwords: Vec<_> =
            [keys].into_iter().chain(keys.split(',').map(str::trim)).collect();
        passwords.dedup();
        let mut ciphers = Vec::new();
        // Messages do not say which digest derived their key.
        for derive in [pbkdf2_hmac::<sha2::Sha256>, pbkdf2_hmac::<sha1::Sha1>] {
            for password in &passwords {
                let mut key = Zeroizing::new([0; 32]);
                derive(password.as_bytes(), salt.as_bytes(), ROUNDS, &mut *key);
                ciphers.extend(Gcm::new(&*key));
            }
        }
        Ok(Self(ciphers))
    }

    fn decrypt(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let message: Message = serde_json::from_slice(stored).ok()?;
        let mut plaintext = match &message.headers.data_key {
            Some(envelope) => {
                message.open(&[Gcm::new(&Zeroizing::new(envelope.open(&self.0)?))?])?
            }
            None => message.open(&self.0)?,
        };
        if message.headers.compressed {
            let mut inflated = Vec::new();
            flate2::read::ZlibDecoder::new(&plaintext[..])
                .take(MAX_VALUE_BYTES as u64 + 1)
                .read_to_end(&mut inflated)
                .ok()?;
            plaintext = Some(inflated).filter(|inflated| inflated.len() <= MAX_VALUE_BYTES)?;
        }
        let Some(encoding) = &message.headers.encoding else { return Some(plaintext) };
        match &base64(encoding.as_bytes())?[..] {
            b"UTF-8" | b"US-ASCII" | b"ASCII-8BIT" | b"BINARY" => Some(plaintext),
            b"ISO-8859-1" => Some(plaintext.into_iter().map(char::from).collect::<String>().into()),
            // Beyond ASCII, another encoding would be misread as UTF-8.
            name => Some(plaintext).filter(|text| text.is_ascii() && !name.starts_with(b"UTF-")),
        }
    }
}

impl Format for Rails {
    fn open(&self, source: &Source<'_>) -> Opened {
        self.decrypt(source.stored).into()
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
