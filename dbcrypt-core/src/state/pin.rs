//! The form in which a unique searchable column is written.

use std::fmt;

use crate::Checksum;
use crate::cipher::envelope::Padding;

/// What every write to a unique searchable column must use, so that equal values collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    Key(Checksum, Padding),
    /// The column has not been encrypted yet.
    Plaintext,
    /// The column is mixed, and writes are refused until it is rewritten.
    Blocked,
}

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(checksum, Padding::NONE) => checksum.fmt(f),
            Self::Key(checksum, padding) => write!(f, "{checksum} pad {padding}"),
            Self::Plaintext => f.write_str("plaintext"),
            Self::Blocked => f.write_str("blocked"),
        }
    }
}

impl Pin {
    pub(super) fn parse(text: &str) -> Self {
        let (key, padding) = text.split_once(" pad ").unwrap_or((text, "0"));
        match (key.parse(), padding.parse()) {
            (Ok(key), Ok(padding)) => Self::Key(key, Padding::of(padding)),
            _ if text == Self::Plaintext.to_string() => Self::Plaintext,
            _ => Self::Blocked,
        }
    }
}
