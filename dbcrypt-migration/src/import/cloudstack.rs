//! Apache CloudStack's two formats.

use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::Md5;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{Error, Format, Gcm, Opened, Source, base64, password};

const JASYPT_ROUNDS: u32 = 1000;

/// CloudStack's older format, Jasypt's `PBEWithMD5AndDES`. It is not authenticated.
pub struct CloudStackV1(Zeroizing<Vec<u8>>);

impl CloudStackV1 {
    /// Takes the database secret.
    pub fn new(secret: &str) -> Result<Self, Error> {
        Ok(Self(Zeroizing::new(password("CloudStack", secret)?.to_vec())))
    }

    fn decrypt(&self, stored: &[u8]) -> Option<Vec<u8>> {
        let decoded = base64(stored)?;
        let (salt, ciphertext) = decoded.split_at_checked(8)?;
        let first = Md5::new().chain_update(&*self.0).chain_update(salt).finalize();
        let digest = (1..JASYPT_ROUNDS).fold(first, |digest, _| Md5::digest(digest));
        let cipher =
            cbc::Decryptor::<des::Des>::new_from_slices(&digest[..8], &digest[8..]).ok()?;
        // The padding alone lets about one wrong password in 256 through. Jasypt encrypts strings.
        cipher
            .decrypt_padded_vec::<Pkcs7>(ciphertext)
            .ok()
            .filter(|plaintext| str::from_utf8(plaintext).is_ok())
    }
}

impl Format for CloudStackV1 {
    fn open(&self, source: &Source<'_>) -> Opened {
        if source.stored.is_empty() {
            Opened::Plaintext
        } else {
            self.decrypt(source.stored).into()
        }
    }

    fn is_authenticated(&self) -> bool {
        false
    }
}

/// CloudStack's V2 format.
pub struct CloudStackV2(Option<Gcm>);

impl CloudStackV2 {
    /// Takes the database secret.
    pub fn new(secret: &str) -> Result<Self, Error> {
        Ok(Self(Gcm::new(&Sha256::digest(password("CloudStack", secret)?))))
    }
}

impl Format for CloudStackV2 {
    fn open(&self, source: &Source<'_>) -> Opened {
        if source.stored.is_empty() {
            return Opened::Plaintext;
        }
        self.0.as_ref().and_then(|key| key.open_base64(source.stored)).into()
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
