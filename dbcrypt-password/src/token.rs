//! API tokens that are only ever compared.
//!
//! A random token cannot be guessed, so a fast hash with no salt is enough, and it can be looked
//! up by an index. Never use this for anything that a person chose.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{Error, InvalidCredentials};

/// Makes a token of 256 random bits, in URL-safe base64.
pub fn generate() -> Result<String, Error> {
    let mut bytes = Zeroizing::new([0; 32]);
    getrandom::fill(&mut *bytes).map_err(|_| Error::Unavailable)?;
    Ok(URL_SAFE_NO_PAD.encode(*bytes))
}

/// What to store and to look up: the token's SHA-256, in lower-case hex.
pub fn hash(token: &str) -> String {
    hex::encode(Sha256::digest(token))
}

/// Compares a token with a stored hash, in constant time.
pub fn verify(token: &str, stored: &str) -> Result<(), InvalidCredentials> {
    if hash(token).as_bytes().ct_eq(stored.as_bytes()).into() {
        Ok(())
    } else {
        Err(InvalidCredentials)
    }
}
