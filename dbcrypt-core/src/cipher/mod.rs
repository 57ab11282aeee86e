//! Encryption of one column's values. Nothing here knows of models or databases.
//!
//! It promises that a caller never picks a nonce, and that a value opens only under the key and
//! label that sealed it.

mod aead;
pub mod format;
mod nonce;
#[cfg(test)]
mod tests;

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::keys::{Checksum, Key, Keyring};
use aead::Aead;
use format::{BODY, HEADER, Header, Kind, NONCE, Storage, TAG};

/// The largest plaintext, in bytes, that dbcrypt encrypts: 64 MiB.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// Why a stored value could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// `init` has not run in this process.
    #[error("no key is installed; call `dbcrypt::init` at start")]
    NoKeys,
    /// The column holds something that is not a dbcrypt value.
    #[error(
        "it is plaintext, not encrypted; run `dbcrypt encrypt` on the column, with #[encrypted(accept_plaintext)] meanwhile"
    )]
    NotEncrypted,
    /// The header is ours, and the rest is cut short or garbled.
    #[error("it is truncated or malformed; restore it from a backup")]
    Malformed,
    /// The value is of a reserved kind.
    #[error(
        "it is of kind {0}, which is reserved; upgrade dbcrypt, or import it if another tool wrote it"
    )]
    ReservedKind(u8),
    /// The keyring lacks the value's key.
    #[error(
        "its key is not in the keyring; add that key to DBCRYPT_KEYS or, if it was retired, run `dbcrypt recover`. Only if it is lost for good, run `dbcrypt purge`"
    )]
    UnknownKey,
    /// The key is right and the value does not authenticate.
    #[error(
        "it was altered, or copied from another column; restore it from a backup or, after a rename or a copy, run `dbcrypt relabel` or set #[encrypted(label = \"old_table.old_column\")]"
    )]
    Tampered,
    /// The value decrypts, and is not of the field's type.
    #[error("it is not a value of the field's type; restore the type it was written with")]
    WrongType,
}

/// A failed decryption, with the key that the value names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable {
    pub cause: Cause,
    pub checksum: Option<Checksum>,
}

/// A failed encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealError {
    TooLarge,
    NoRandomness,
}

/// One key, derived and expanded for one label.
pub struct KeyCipher {
    checksum: Checksum,
    random: Aead,
    searchable: Aead,
    nonce_mac: Hmac<Sha256>,
}

/// Every key of a keyring, derived and expanded for one label.
pub struct ColumnCipher {
    /// Never empty.
    keys: Vec<KeyCipher>,
}

fn derive(key: &Key, salt: &[u8], kind: Kind, label: &str) -> Zeroizing<[u8; 32]> {
    let mut derived = Zeroizing::new([0; 32]);
    #[expect(clippy::expect_used, reason = "HKDF refuses only outputs over 8,160 bytes")]
    Hkdf::<Sha256>::new(Some(salt), key.bytes())
        .expand_multi_info(&[&[kind as u8], label.as_bytes()], &mut *derived)
        .expect("32 bytes is a valid length");
    derived
}

impl KeyCipher {
    pub fn new(key: &Key, label: &str) -> Self {
        // HMAC pads a short key with zeros to its block; doing so here keeps the call infallible.
        let mut block = Zeroizing::new([0; 64]);
        block[..32].copy_from_slice(&*derive(key, b"dbcrypt-nonce", Kind::Searchable, label));
        Self {
            checksum: key.checksum(),
            random: Aead::new(&derive(key, b"dbcrypt", Kind::Random, label)),
            searchable: Aead::new(&derive(key, b"dbcrypt", Kind::Searchable, label)),
            nonce_mac: Hmac::new((&*block).into()),
        }
    }

    pub fn checksum(&self) -> Checksum {
        self.checksum
    }

    fn aead(&self, kind: Kind) -> &Aead {
        match kind {
            Kind::Random => &self.random,
            Kind::Searchable => &self.searchable,
        }
    }

    /// Encrypts to the stored form. For [`Storage::Text`] the result is ASCII.
    pub fn seal(
        &self,
        kind: Kind,
        storage: Storage,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        if plaintext.len() > MAX_VALUE_BYTES {
            return Err(SealError::TooLarge);
        }
        let mut nonce = [0; NONCE];
        match kind {
            Kind::Random => nonce = nonce::random().ok_or(SealError::NoRandomness)?,
            Kind::Searchable => {
                let digest = self.nonce_mac.clone().chain_update(plaintext).finalize();
                nonce.copy_from_slice(&digest.into_bytes()[..NONCE]);
            }
        }
        self.seal_with(nonce, kind, storage, plaintext)
    }

    fn seal_with(
        &self,
        nonce: [u8; NONCE],
        kind: Kind,
        storage: Storage,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        let header = format::header_bytes(self.checksum, kind);
        let mut stored = Vec::with_capacity(Storage::Binary.stored_len(plaintext.len()));
        for part in [format::MAGIC, &header, &nonce, plaintext] {
            stored.extend_from_slice(part);
        }
        let body = &mut stored[format::MAGIC.len() + BODY..];
        let tag = self.aead(kind).encrypt(&nonce, &header, body).ok_or(SealError::TooLarge)?;
        stored.extend_from_slice(&tag);
        Ok(match storage {
            Storage::Binary => stored,
            Storage::Text => format::to_text(&stored[format::MAGIC.len()..]),
        })
    }

    /// Decrypts a value of binary storage in place. Returns `None` if it does not authenticate.
    fn open_binary(&self, kind: Kind, mut stored: Vec<u8>) -> Option<Vec<u8>> {
        let (header, rest) =
            stored.get_mut(format::MAGIC.len()..)?.split_first_chunk_mut::<HEADER>()?;
        let (nonce, rest) = rest.split_first_chunk_mut()?;
        let (body, tag) = rest.split_last_chunk_mut()?;
        self.aead(kind).decrypt(nonce, header, body, tag)?;
        stored.truncate(stored.len() - TAG);
        stored.drain(..format::MAGIC.len() + BODY);
        Some(stored)
    }
}

impl ColumnCipher {
    pub fn new(keyring: &Keyring, label: &str) -> Self {
        Self { keys: keyring.keys().iter().map(|key| KeyCipher::new(key, label)).collect() }
    }

    /// The key that writes.
    pub fn first(&self) -> &KeyCipher {
        &self.keys[0]
    }

    pub fn keys(&self) -> &[KeyCipher] {
        &self.keys
    }

    /// Decrypts a stored value of either storage.
    pub fn open(&self, stored: &[u8]) -> Result<Vec<u8>, Unreadable> {
        let header = Header::parse(stored)
            .ok_or(Unreadable { cause: Cause::NotEncrypted, checksum: None })?;
        self.open_in_place(header, stored.to_vec())
            .map_err(|cause| Unreadable { cause, checksum: Some(header.checksum) })
    }

    /// Decrypts the value that `header` was parsed from, in its own buffer.
    pub fn open_in_place(&self, header: Header, stored: Vec<u8>) -> Result<Vec<u8>, Cause> {
        let kind = header.kind().ok_or(Cause::ReservedKind(header.kind_byte))?;
        let binary = header.decode(stored).ok_or(Cause::Malformed)?;
        let key = self.keys.iter().find(|key| key.checksum == header.checksum);
        key.ok_or(Cause::UnknownKey)?.open_binary(kind, binary).ok_or(Cause::Tampered)
    }
}
