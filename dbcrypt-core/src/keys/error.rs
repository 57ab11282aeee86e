//! Why keys could not be loaded. Nothing here holds a key, or text that might be one.

use std::time::Duration;

use super::Checksum;

/// Keys or sealed configuration could not be loaded.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// No source is set. There is no default key.
    #[error(
        "no key is configured: set {variable}, {variable}_FILE or {variable}_COMMAND (`dbcrypt keygen` makes a key){}",
        match .variable.as_str() {
            "DBCRYPT_KEYS" => ". Managed keys need DBCRYPT_ROOT_KEY instead",
            "DBCRYPT_ROOT_KEY" => ". Keys that are not managed need DBCRYPT_KEYS instead",
            _ => "",
        }
    )]
    #[non_exhaustive]
    Unset {
        /// The variable that was looked for.
        variable: String,
    },
    /// A source holds no key.
    #[error("{origin} is empty: it holds no key")]
    #[non_exhaustive]
    Empty {
        /// The source.
        origin: String,
    },
    /// Two sources are set, and it is unclear which is meant.
    #[error("both {first} and {second} are set; keep one")]
    #[non_exhaustive]
    TwoSources {
        /// One variable.
        first: String,
        /// The other.
        second: String,
    },
    /// One entry of a list is not a usable key.
    #[error("{origin}: key {position} {problem}")]
    #[non_exhaustive]
    Invalid {
        /// The source.
        origin: String,
        /// The entry's place in the list, from 1.
        position: usize,
        /// What is wrong with it.
        problem: KeyProblem,
    },
    /// A file, command, socket or custom source failed.
    #[error("{origin}: {reason}")]
    #[non_exhaustive]
    Source {
        /// The source.
        origin: String,
        /// What went wrong.
        reason: String,
    },
    /// A command did not finish, or no master key arrived, in time.
    #[error("{origin} gave no key within {} s", .after.as_secs_f32())]
    #[non_exhaustive]
    TimedOut {
        /// The source.
        origin: String,
        /// How long it was given.
        after: Duration,
    },
    /// An `ENC(...)` value could not be opened.
    #[error("{origin}: a sealed value {reason}")]
    #[non_exhaustive]
    Sealed {
        /// Where the value stands.
        origin: String,
        /// Why it did not open.
        reason: String,
    },
    /// The operating system gave no random bytes.
    #[error("the operating system's random number generator failed")]
    Random,
}

/// What is wrong with one key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyProblem {
    /// Nothing stands at this position.
    #[error("is empty (is a variable in the list unset?)")]
    Empty,
    /// Hex, but not 64 digits.
    #[error("has the wrong length: {0} hex digits, where a key has 64")]
    HexLength(usize),
    /// Base64, but not 32 bytes.
    #[error("has the wrong length: {0} bytes, where a key has 32")]
    Length(usize),
    /// Neither spelling.
    #[error("is neither base64 nor hex; separate keys with commas or line breaks")]
    Garbled,
    /// A different key, earlier in the list, has the same checksum.
    #[error("differs from key {other} but has the same checksum, {checksum}; make another")]
    #[non_exhaustive]
    SameChecksum {
        /// The other key's position.
        other: usize,
        /// The shared checksum.
        checksum: Checksum,
    },
}

impl KeyError {
    pub(crate) fn failed(origin: &str, reason: impl ToString) -> Self {
        Self::Source { origin: origin.to_owned(), reason: reason.to_string() }
    }

    /// Whether nothing at all was configured, as opposed to something wrong.
    pub fn is_unset(&self) -> bool {
        matches!(self, Self::Unset { .. })
    }
}
