//! One key, and the checksum that names it.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use super::{KeyError, KeyProblem};

/// 32 secret bytes. Clones share them, and the last one wipes them.
#[derive(Clone)]
pub struct Key {
    bytes: Arc<Zeroizing<[u8; 32]>>,
    checksum: Checksum,
}

/// The first seven hex digits of a key's SHA-256: its name in values, errors and reports.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
// A zero follows the digits, so that it is copied and compared as one word.
pub struct Checksum([u8; 8]);

impl Key {
    /// Makes a key from the operating system's random number generator.
    pub fn generate() -> Result<Self, KeyError> {
        let mut bytes = Zeroizing::new([0; 32]);
        getrandom::fill(&mut *bytes).map_err(|_| KeyError::Random)?;
        Ok(Self::from_bytes(&bytes))
    }

    /// Copies a key from raw bytes.
    pub fn from_bytes(bytes: &[u8; 32]) -> Self {
        let mut digits = [0; 8];
        digits[..7].copy_from_slice(&hex::encode(Sha256::digest(bytes)).as_bytes()[..7]);
        // Filled in place, so that no copy is left on the stack.
        let mut shared = Arc::new(Zeroizing::new([0; 32]));
        Arc::make_mut(&mut shared).copy_from_slice(bytes);
        Self { bytes: shared, checksum: Checksum(digits) }
    }

    /// The key's name. It is not secret.
    pub fn checksum(&self) -> Checksum {
        self.checksum
    }

    /// Spells the key as base64, for storing it in a secret manager.
    pub fn expose_base64(&self) -> String {
        STANDARD.encode(self.bytes())
    }

    pub(crate) fn bytes(&self) -> &[u8; 32] {
        &self.bytes
    }

    pub(super) fn parse(text: &str) -> Result<Self, KeyProblem> {
        if text.is_empty() {
            return Err(KeyProblem::Empty);
        }
        let digits = text.strip_prefix("0x").unwrap_or(text);
        let is_hex = digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        let decoded = if is_hex && digits.len() == 64 {
            hex::decode(digits).ok()
        } else {
            let unpadded = text.trim_end_matches('=');
            STANDARD_NO_PAD.decode(unpadded).or_else(|_| URL_SAFE_NO_PAD.decode(unpadded)).ok()
        };
        match decoded
            .map(Zeroizing::new)
            .as_deref()
            .map(|bytes| (bytes[..].try_into(), bytes.len()))
        {
            Some((Ok(bytes), _)) => Ok(Self::from_bytes(bytes)),
            _ if is_hex => Err(KeyProblem::HexLength(digits.len())),
            Some((_, length)) => Err(KeyProblem::Length(length)),
            None => Err(base64_length(text).map_or(KeyProblem::Garbled, KeyProblem::Length)),
        }
    }
}

/// How many bytes base64 that was cut short would hold.
fn base64_length(text: &str) -> Option<usize> {
    let text = text.trim_end_matches('=');
    let in_alphabet = text.bytes().all(|b| b.is_ascii_alphanumeric() || b"+/-_".contains(&b));
    Some(text.len() * 3 / 4).filter(|&length| in_alphabet && length != 32)
}

/// Strips the spaces, quotes and byte-order mark that come along when text is pasted.
pub(crate) fn trim_pasted(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || "\"'`\u{feff}\u{200b}“”‘’".contains(c))
}

impl FromStr for Key {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Self::parse(trim_pasted(trim_pasted(text).trim_end_matches(','))).map_err(|problem| {
            KeyError::Invalid { origin: "the text".into(), position: 1, problem }
        })
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({})", self.checksum)
    }
}

impl Checksum {
    #[inline]
    pub(crate) fn from_digits(digits: &[u8]) -> Option<Self> {
        let &[a, b, c, d, e, f, g] = digits else { return None };
        let is_digit = |digit: &u8| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
        digits.iter().all(is_digit).then_some(Self([a, b, c, d, e, f, g, 0]))
    }

    pub(crate) fn digits(&self) -> &[u8] {
        &self.0[..7]
    }

    #[doc(hidden)]
    pub fn list(checksums: &[Self]) -> String {
        checksums.iter().map(Self::as_str).collect::<Vec<_>>().join(", ")
    }

    /// The seven digits.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(self.digits()).unwrap_or_default()
    }
}

impl FromStr for Checksum {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Self::from_digits(text.trim().to_ascii_lowercase().as_bytes()).ok_or_else(|| {
            KeyError::failed("the checksum", "expected 7 hex digits, as `dbcrypt status` shows")
        })
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<'de> serde::Deserialize<'de> for Checksum {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl serde::Serialize for Checksum {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn the_last_clone_wipes_the_key() {
        let (memory, key) =
            (std::fs::File::open("/proc/self/mem").unwrap(), Key::generate().unwrap());
        let (address, secret, clone) =
            (key.bytes().as_ptr().addr() as u64, *key.bytes(), key.clone());
        let is_there = || {
            let mut found = [0; 32];
            memory.read_exact_at(&mut found, address).unwrap();
            found.chunks(8).zip(secret.chunks(8)).any(|(found, secret)| found == secret)
        };
        drop(key);
        assert!(is_there());
        drop(clone);
        assert!(!is_there());
    }
}
