//! Weak schemes. They check old data, and cannot make new.

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::Md5;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::hash_shapes::could_be_a_hash;
use crate::{Attempt, Authenticator};

#[derive(Clone, Copy)]
pub(crate) enum Legacy {
    /// CloudStack's `base64(salt):base64(SHA-256(password, salt))`.
    SaltedSha256,
    /// 32 hex digits.
    Md5,
    /// Any text that does not look like a hash.
    Plaintext,
    /// The password after [`MARK`], so that no hash can pass for one.
    MarkedPlaintext,
}

const MARK: &str = "{plain}";

fn salted(stored: &str) -> Option<(Vec<u8>, [u8; 32])> {
    let (salt, digest) = stored.split_once(':')?;
    Some((STANDARD.decode(salt).ok()?, STANDARD.decode(digest).ok()?.try_into().ok()?))
}

fn md5(stored: &str) -> Option<[u8; 16]> {
    hex::decode(stored).ok()?.try_into().ok()
}

#[async_trait]
impl Authenticator for Legacy {
    fn name(&self) -> &str {
        match self {
            Self::SaltedSha256 => "sha256salt",
            Self::Md5 => "md5",
            Self::Plaintext => "plaintext",
            Self::MarkedPlaintext => "marked_plaintext",
        }
    }

    fn recognizes(&self, stored: &str) -> bool {
        match self {
            Self::SaltedSha256 => salted(stored).is_some(),
            Self::Md5 => md5(stored).is_some(),
            Self::Plaintext => !could_be_a_hash(stored),
            Self::MarkedPlaintext => stored.starts_with(MARK),
        }
    }

    async fn authenticate(&self, attempt: &Attempt<'_>) -> bool {
        let (password, stored) = (attempt.password, attempt.stored.unwrap_or_default());
        let matches = match self {
            Self::SaltedSha256 => {
                let (salt, digest) = salted(stored).unwrap_or_default();
                Sha256::new().chain_update(password).chain_update(salt).finalize()[..]
                    .ct_eq(&digest)
            }
            Self::Md5 => Md5::digest(password)[..].ct_eq(&md5(stored).unwrap_or_default()),
            // Compare digests, so that the time does not reveal the length.
            Self::Plaintext => Sha256::digest(password)[..].ct_eq(&Sha256::digest(stored)[..]),
            Self::MarkedPlaintext => {
                Sha256::new().chain_update(MARK).chain_update(password).finalize()[..]
                    .ct_eq(&Sha256::digest(stored)[..])
            }
        };
        let is_forbidden = matches!(self, Self::Plaintext) && attempt.is_hash;
        bool::from(matches) && self.recognizes(stored) && !is_forbidden
    }
}
