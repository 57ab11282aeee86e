//! A point in the order of a unique column's stored values.

use std::fmt;

use crate::cipher::format::Storage;

/// Of a binary value, the start of the nonce decides its place. This many bytes stand before that.
const BINARY_HEADER: usize = 17;

/// It is text, which a write compares with its value's [`place`](Self::place), in the order of the
/// state tables' own text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark([u8; Self::LENGTH]);

impl Mark {
    pub const LENGTH: usize = 32;
    /// A place is longer than a mark, since a collation may take several letters as one.
    pub const PLACE_LENGTH: usize = 36;

    /// Text that sorts against every mark as the stored value does. It is `None` for a damaged value.
    pub fn place(stored: &[u8], storage: Storage) -> Option<String> {
        match storage {
            Storage::Text => str::from_utf8(stored.get(..Self::PLACE_LENGTH)?).ok().map(Into::into),
            Storage::Binary => {
                let number = u64::from_be_bytes(*stored.get(BINARY_HEADER..)?.first_chunk()?);
                Some(format!("{number:032}zzzz"))
            }
        }
    }

    /// The mark just before a stored value.
    pub(super) fn before(stored: &[u8], storage: Storage) -> Option<Self> {
        Self::parse(Self::place(stored, storage)?.get(..Self::LENGTH)?)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let is_plain =
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-+/".contains(&byte));
        text.as_bytes().try_into().ok().filter(|_| is_plain).map(Self)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// For binary values that start with `header`: the bytes at which the mark stands.
    pub(super) fn after_header(self, header: &[u8]) -> Vec<u8> {
        let number: u64 = self.to_string().parse().unwrap_or(0);
        [header, &number.to_be_bytes()].concat()
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}
