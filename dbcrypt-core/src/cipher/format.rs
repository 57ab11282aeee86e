//! The stored format, version 1, as `docs/format.md` describes it.

use base64_simd::{Out, STANDARD};

use crate::index;
use crate::keys::Checksum;

pub const MAGIC: &[u8] = b"dbcrypt-";
pub(super) const HEADER: usize = 9;
pub(super) const NONCE: usize = 12;
pub(super) const TAG: usize = 16;
/// The index's name and tag, which follow the header of an indexed kind. Their base64 is digits.
pub(super) const INDEX: usize = index::DIGITS / 4 * 3;

/// How a value's nonce was chosen, and what is encrypted along with it. No release uses 3.
///
/// From 16 on, the number is 16 and these flags: 1 for padded, 2 for bound, 4 for indexed, 8 for erasable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Random = 1,
    Searchable = 2,
    Padded = 4,
    SearchablePadded = 5,
    Bound = 6,
    BoundPadded = 7,
    Indexed = 20,
    IndexedPadded = 21,
    IndexedBound = 22,
    IndexedBoundPadded = 23,
    Erasable = 26,
    ErasablePadded = 27,
}

/// How a frame is spelled in its column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Text,
    Binary,
}

/// What the start of a stored value says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub checksum: Checksum,
    pub kind_byte: u8,
    pub storage: Storage,
}

impl Kind {
    pub const ALL: [Self; 12] = [
        Self::Random,
        Self::Searchable,
        Self::Padded,
        Self::SearchablePadded,
        Self::Bound,
        Self::BoundPadded,
        Self::Indexed,
        Self::IndexedPadded,
        Self::IndexedBound,
        Self::IndexedBoundPadded,
        Self::Erasable,
        Self::ErasablePadded,
    ];

    fn has_flag(self, flag: u8) -> bool {
        self as u8 >= 16 && self as u8 & flag != 0
    }

    pub fn is_searchable(self) -> bool {
        matches!(self, Self::Searchable | Self::SearchablePadded)
    }

    pub fn is_padded(self) -> bool {
        matches!(self, Self::Padded | Self::SearchablePadded | Self::BoundPadded)
            || self.has_flag(1)
    }

    pub fn is_bound(self) -> bool {
        matches!(self, Self::Bound | Self::BoundPadded) || self.has_flag(2)
    }

    pub fn is_indexed(self) -> bool {
        self.has_flag(4)
    }

    pub fn is_erasable(self) -> bool {
        self.has_flag(8)
    }

    /// How many bytes stand before the nonce. They are authenticated, and not encrypted.
    pub(super) fn head_len(self) -> usize {
        HEADER + if self.is_indexed() { INDEX } else { 0 }
    }

    pub fn of(searchable: bool) -> Self {
        if searchable { Self::Searchable } else { Self::Random }
    }
}

impl Storage {
    /// The length in bytes of a plaintext of this length, once stored.
    pub const fn stored_len(self, plaintext: usize) -> usize {
        let frame = HEADER + NONCE + plaintext + TAG;
        MAGIC.len()
            + match self {
                Self::Text => frame.div_ceil(3) * 4,
                Self::Binary => frame,
            }
    }

    /// The bytes that every value of this key and kind starts with.
    pub fn prefix(self, checksum: Checksum, kind: Kind) -> Vec<u8> {
        let header = header_bytes(checksum, kind);
        match self {
            Self::Text => to_text(&header),
            Self::Binary => [MAGIC, &header].concat(),
        }
    }

    /// The bytes that every value of this key starts with, whatever its kind.
    pub fn key_prefix(self, checksum: Checksum) -> String {
        let mut prefix = self.prefix(checksum, Kind::Random);
        // In base64 too, kinds below 64 differ in the last character alone.
        prefix.pop();
        prefix.into_iter().map(char::from).collect()
    }
}

impl Header {
    /// Returns `None` for anything that is not ours, even if it starts with `dbcrypt-`.
    #[inline]
    pub fn parse(stored: &[u8]) -> Option<Self> {
        let rest = stored.strip_prefix(MAGIC)?;
        let mut header = [0; HEADER];
        // Base64 has no hyphen, so this byte tells the two storages apart.
        let storage = if rest.get(7) == Some(&b'-') {
            header.copy_from_slice(rest.get(..HEADER)?);
            Storage::Binary
        } else {
            let length = STANDARD.decode(rest.get(..12)?, Out::from_slice(&mut header)).ok()?.len();
            (length == HEADER && header[7] == b'-').then_some(Storage::Text)?
        };
        let checksum = Checksum::from_digits(&header[..7])?;
        // No kind is a printable byte. With one, this is ordinary text, such as
        // "dbcrypt-1234567-notes".
        let is_prose = storage == Storage::Binary && header[8] >= b' ';
        (!is_prose).then_some(Self { checksum, kind_byte: header[8], storage })
    }

    /// The header, if `stored` is also long enough to be a value.
    pub fn of_whole(stored: &[u8]) -> Option<Self> {
        Self::parse(stored).filter(|header| stored.len() >= header.storage.stored_len(0))
    }

    pub fn kind(self) -> Option<Kind> {
        Kind::ALL.into_iter().find(|&kind| kind as u8 == self.kind_byte)
    }

    /// Whether the value is of a known kind, and that has `property`.
    pub fn is(self, property: fn(Kind) -> bool) -> bool {
        self.kind().is_some_and(property)
    }

    /// Turns the value that this header came from into `MAGIC` and its frame, if it is well formed.
    pub(super) fn decode(self, stored: &mut Vec<u8>) -> Option<()> {
        if self.storage == Storage::Text {
            let length = STANDARD.decode_inplace(stored.get_mut(MAGIC.len()..)?).ok()?.len();
            stored.truncate(MAGIC.len() + length);
        }
        (stored.len() >= Storage::Binary.stored_len(0)).then_some(())
    }
}

pub(super) fn header_bytes(checksum: Checksum, kind: Kind) -> [u8; HEADER] {
    let mut header = [b'-'; HEADER];
    header[..7].copy_from_slice(checksum.digits());
    header[8] = kind as u8;
    header
}

pub(super) fn to_text(frame: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(MAGIC.len() + STANDARD.encoded_length(frame.len()));
    text.extend_from_slice(MAGIC);
    STANDARD.encode_append(frame, &mut text);
    text
}

pub(super) fn index_bytes(digits: &[u8; index::DIGITS]) -> Option<[u8; INDEX]> {
    let mut bytes = [0; INDEX];
    STANDARD.decode(digits, Out::from_slice(&mut bytes)).ok()?;
    Some(bytes)
}

pub(super) fn index_digits(bytes: &[u8; INDEX]) -> String {
    STANDARD.encode_to_string(bytes)
}

/// Turns a value of [`Storage::Text`] into the string that it is.
pub fn into_string(ascii: Vec<u8>) -> String {
    String::from_utf8(ascii)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
}
