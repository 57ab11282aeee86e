//! The inner layer of an erasable value, which is under a secret of the value's owner.
//!
//! It does not depend on the key or the label, so a rotation passes it on as it is.
//!
//! The secrets are random, since whatever can be derived cannot be destroyed. No key wraps them: alone they open
//! nothing, and a wrapping would bring the store into every rotation.

use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::aead::Aead;
use super::format::{NONCE, TAG};
use super::nonce;

const NAME: usize = 16;

/// What stands for one owner of one kind, in values and in the erasure store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SecretName(pub [u8; NAME]);

/// What it takes, besides the secret, to open the inner layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct InnerLayer {
    pub name: SecretName,
    nonce: [u8; NONCE],
    tag: [u8; TAG],
}

/// One owner's random secret. It has no `Debug`.
#[derive(Clone)]
pub struct OwnerSecret(pub Zeroizing<[u8; 32]>);

impl SecretName {
    /// A kind has no zero byte, so each pair hashes other bytes.
    pub fn of(kind: &str, owner: &[u8]) -> Self {
        let digest = Sha256::new().chain_update(kind).chain_update([0]).chain_update(owner);
        Self(digest.finalize().first_chunk().copied().unwrap_or_default())
    }
}

impl InnerLayer {
    pub const LENGTH: usize = NAME + NONCE + TAG;

    pub(super) fn parts(&self) -> [&[u8]; 3] {
        [&self.name.0, &self.nonce, &self.tag]
    }

    /// Reads one from the start of `bytes`.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (name, rest) = bytes.split_first_chunk()?;
        let (nonce, rest) = rest.split_first_chunk()?;
        Some(Self { name: SecretName(*name), nonce: *nonce, tag: *rest.first_chunk()? })
    }
}

impl OwnerSecret {
    /// Returns `None` if the operating system gives no random bytes.
    pub fn generate() -> Option<Self> {
        let mut secret = Self(Zeroizing::default());
        getrandom::fill(&mut *secret.0).ok().map(|()| secret)
    }

    /// Encrypts `value` in place.
    pub fn seal(&self, name: SecretName, value: &mut [u8]) -> Option<InnerLayer> {
        let nonce = nonce::random()?;
        Some(InnerLayer { name, nonce, tag: Aead::new(&self.0).encrypt(&nonce, &[], value)? })
    }

    /// Decrypts `value` in place. The outer layer has authenticated it, so `None` means that it was
    /// written under another secret.
    pub fn open(&self, layer: &InnerLayer, value: &mut [u8]) -> Option<()> {
        Aead::new(&self.0).decrypt(&layer.nonce, &[], value, &layer.tag)
    }
}
