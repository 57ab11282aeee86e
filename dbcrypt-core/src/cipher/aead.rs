//! AES-256-GCM, from `aes-gcm` or, with the `ring` feature, from `ring`.

use super::format::{NONCE, TAG};

#[cfg(not(feature = "ring"))]
pub(super) use rust_crypto::Aead;
#[cfg(feature = "ring")]
pub(super) use with_ring::Aead;

/// An [`Aead`] that lives long. It stays in one place, and is wiped there when it is dropped.
pub(super) struct KeptAead(pub Box<Aead>);

impl Drop for KeptAead {
    /// `ring` does not wipe its keys, so the expanded key is overwritten with another.
    fn drop(&mut self) {
        *self.0 = Aead::new(&[0; 32]);
        std::hint::black_box(&self.0);
    }
}

#[cfg(any(test, not(feature = "ring")))]
pub(super) mod rust_crypto {
    use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

    use super::{NONCE, TAG};

    pub struct Aead(Aes256Gcm);

    impl Aead {
        pub fn new(key: &[u8; 32]) -> Self {
            Self(Aes256Gcm::new(key.into()))
        }

        pub fn encrypt(
            &self,
            nonce: &[u8; NONCE],
            aad: &[u8],
            body: &mut [u8],
        ) -> Option<[u8; TAG]> {
            self.0.encrypt_inout_detached(nonce.into(), aad, body.into()).ok().map(Into::into)
        }

        pub fn decrypt(
            &self,
            nonce: &[u8; NONCE],
            aad: &[u8],
            body: &mut [u8],
            tag: &[u8; TAG],
        ) -> Option<()> {
            self.0.decrypt_inout_detached(nonce.into(), aad, body.into(), tag.into()).ok()
        }
    }
}

#[cfg(feature = "ring")]
mod with_ring {
    use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

    use super::{NONCE, TAG};

    /// `ring` refuses only keys of the wrong length, so this is always `Some`.
    pub struct Aead(Option<LessSafeKey>);

    impl Aead {
        pub fn new(key: &[u8; 32]) -> Self {
            Self(UnboundKey::new(&AES_256_GCM, key).ok().map(LessSafeKey::new))
        }

        pub fn encrypt(
            &self,
            nonce: &[u8; NONCE],
            aad: &[u8],
            body: &mut [u8],
        ) -> Option<[u8; TAG]> {
            let nonce = Nonce::assume_unique_for_key(*nonce);
            let tag =
                self.0.as_ref()?.seal_in_place_separate_tag(nonce, Aad::from(aad), body).ok()?;
            tag.as_ref().try_into().ok()
        }

        pub fn decrypt(
            &self,
            nonce: &[u8; NONCE],
            aad: &[u8],
            body: &mut [u8],
            tag: &[u8; TAG],
        ) -> Option<()> {
            let (key, nonce) = (self.0.as_ref()?, Nonce::assume_unique_for_key(*nonce));
            key.open_in_place_separate_tag(nonce, Aad::from(aad), (*tag).into(), body, 0..)
                .ok()
                .map(drop)
        }
    }
}
