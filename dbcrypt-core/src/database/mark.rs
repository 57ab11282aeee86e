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
    /// The characters of base64, in the order of their bytes.
    pub(super) const DIGITS: &[u8; 64] =
        b"+/0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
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

    /// In the order of bytes, the mark that so many sixteenths of the values with this header are below.
    pub(super) fn at_sixteenth(header: &[u8], storage: Storage, part: u8) -> Option<Self> {
        let start = match storage {
            Storage::Text => *Self::DIGITS.get(usize::from(part) * 4)?,
            Storage::Binary => part.checked_mul(16)?,
        };
        let filling = if storage == Storage::Text { Self::DIGITS[0] } else { 0 };
        Self::before(&[header, &[start], &[filling; Self::PLACE_LENGTH]].concat(), storage)
    }

    pub fn parse(text: &str) -> Option<Self> {
        let is_plain =
            text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-+/".contains(&byte));
        text.as_bytes().try_into().ok().filter(|_| is_plain).map(Self)
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The bytes at which the mark stands, among the values that start with `header`.
    pub(super) fn among(self, header: &[u8], storage: Storage) -> Vec<u8> {
        match storage {
            Storage::Text => self.0.into(),
            Storage::Binary => {
                [header, &self.to_string().parse().unwrap_or(0_u64).to_be_bytes()].concat()
            }
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}
