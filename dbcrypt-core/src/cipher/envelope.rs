//! What stands inside the encrypted bytes besides the value: its owner, its inner layer and its padding.
//!
//! None of it is associated data. So a value opens without its row, a rotation never looks at owners, and a
//! changed owner is an error that can be repaired.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::format::{self, HEADER, INDEX, Kind, Storage};
use super::inner::InnerLayer;
use crate::index::Index;

/// Ends the value, as in ISO/IEC 7816-4. Zeros follow it.
const END: u8 = 0x80;
const OWNER_LENGTH: usize = size_of::<u16>();

pub const MAX_OWNER_BYTES: usize = 4096;
/// The most that a form adds to its value.
pub const MAX_OVERHEAD: usize =
    InnerLayer::LENGTH + OWNER_LENGTH + MAX_OWNER_BYTES + Padding::MAX as usize;

/// The number of bytes to whose multiple a value is padded, or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Padding(u16);

/// How a value is to be stored.
#[derive(Clone, Copy, Default)]
pub struct Form<'a> {
    /// Without effect on a value that has an owner.
    pub searchable: bool,
    pub padding: Padding,
    pub owner: Option<&'a [u8]>,
    /// Without effect on a searchable or an erasable value.
    pub index: Option<Index>,
    /// For a value that its owner's secret has encrypted. It needs an owner.
    pub inner: Option<&'a InnerLayer>,
}

/// A decrypted value, with what came along. It has no `Debug`.
pub struct Contents {
    /// It is still ciphertext as long as `inner` is set.
    pub value: Vec<u8>,
    pub inner: Option<InnerLayer>,
    pub owner: Option<Vec<u8>>,
    pub is_searchable: bool,
    /// The length of the value with its padding.
    padded_len: usize,
    pub(super) index: Option<[u8; INDEX]>,
}

impl Padding {
    pub const NONE: Self = Self(0);
    /// One block of this size still fits MySQL's `text`.
    pub const MAX: u16 = 16_384;

    /// Zero is no padding.
    pub const fn of(bytes: u16) -> Self {
        Self(if bytes > Self::MAX { Self::MAX } else { bytes })
    }

    pub fn bytes(self) -> Option<u16> {
        (self.0 > 0).then_some(self.0)
    }

    pub fn is_some(self) -> bool {
        self.0 > 0
    }

    /// The length of a value once it is padded.
    pub fn apply(self, length: usize) -> usize {
        self.bytes().map_or(length, |block| (length + 1).next_multiple_of(block.into()))
    }
}

impl fmt::Display for Padding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Form<'_> {
    pub fn kind(self) -> Kind {
        match (self.owner.is_some(), self.searchable, self.padding.is_some()) {
            (_, _, false) if self.inner.is_some() => Kind::Erasable,
            (_, _, true) if self.inner.is_some() => Kind::ErasablePadded,
            (true, _, false) if self.index.is_some() => Kind::IndexedBound,
            (true, _, true) if self.index.is_some() => Kind::IndexedBoundPadded,
            (false, false, false) if self.index.is_some() => Kind::Indexed,
            (false, false, true) if self.index.is_some() => Kind::IndexedPadded,
            (true, _, false) => Kind::Bound,
            (true, _, true) => Kind::BoundPadded,
            (false, true, true) => Kind::SearchablePadded,
            (false, false, true) => Kind::Padded,
            (false, searchable, false) => Kind::of(searchable),
        }
    }

    /// The length in bytes of a value of this length, once stored.
    pub fn stored_len(self, storage: Storage, value: usize) -> usize {
        storage.stored_len(self.kind().head_len() - HEADER + self.envelope_len(value))
    }

    /// How many bytes are encrypted for a value of this length.
    pub fn envelope_len(self, value: usize) -> usize {
        self.owner.map_or(0, |owner| OWNER_LENGTH + owner.len())
            + self.inner.map_or(0, |_| InnerLayer::LENGTH)
            + self.padding.apply(value)
    }

    /// Fills `envelope`, which holds [`envelope_len`](Self::envelope_len) zeros. Returns `None` if
    /// the owner is too long, or is needed and absent.
    pub fn pack(self, value: &[u8], mut envelope: &mut [u8]) -> Option<()> {
        let mut put = |bytes: &[u8]| {
            envelope.split_off_mut(..bytes.len()).map(|room| room.copy_from_slice(bytes))
        };
        if let Some(owner) = self.owner {
            let length = u16::try_from(owner.len()).ok().filter(|_| owner.len() <= MAX_OWNER_BYTES);
            put(&length?.to_be_bytes())?;
            put(owner)?;
        }
        if let Some(inner) = self.inner {
            self.owner?;
            inner.parts().into_iter().try_for_each(&mut put)?;
        }
        put(value)?;
        if self.padding.is_some() { put(&[END]) } else { Some(()) }
    }
}

impl Contents {
    /// Takes apart the envelope that `buffer` holds from `start` on.
    #[inline]
    pub fn unpack(kind: Kind, mut buffer: Vec<u8>, mut start: usize) -> Option<Self> {
        let mut owner = None;
        if kind.is_bound() {
            let (length, rest) = buffer.get(start..)?.split_first_chunk()?;
            let length = usize::from(u16::from_be_bytes(*length));
            owner = Some(rest.get(..length)?.to_vec());
            start += OWNER_LENGTH + length;
        }
        let mut inner = None;
        if kind.is_erasable() {
            inner = Some(InnerLayer::parse(buffer.get(start..)?)?);
            start += InnerLayer::LENGTH;
        }
        let padded = buffer.get(start..)?;
        let padded_len = padded.len();
        if kind.is_padded() {
            let end =
                padded.iter().rposition(|byte| *byte != 0).filter(|end| padded[*end] == END)?;
            buffer.truncate(start + end);
        }
        buffer.copy_within(start.., 0);
        buffer.truncate(buffer.len() - start);
        Some(Self {
            value: buffer,
            inner,
            owner,
            is_searchable: kind.is_searchable(),
            padded_len,
            index: None,
        })
    }

    /// Whether the value has a tag of exactly this index or, for `None`, has no tag.
    pub fn has_index(&self, index: Option<Index>) -> bool {
        match (&self.index, index) {
            (Some(own), Some(index)) => format::index_digits(own).starts_with(&index.name()),
            (own, index) => own.is_none() && index.is_none(),
        }
    }

    /// Whether the value is padded further than `padding` would pad it.
    pub fn exceeds_padding(&self, padding: Padding) -> bool {
        padding.apply(self.value.len()) < self.padded_len
    }

    /// Whether the value is padded exactly as `padding` would pad it.
    pub fn has_padding(&self, padding: Padding) -> bool {
        padding.apply(self.value.len()) == self.padded_len
    }
}
