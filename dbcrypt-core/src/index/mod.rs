//! A field's index: which part of a value gets a tag, and how long the tag is.
//!
//! All of this is part of the stored format. It works on plaintexts, so it needs no field's type.
//!
//! A tag is spelled in digits, because MySQL indexes a prefix under the column's collation. A field has one
//! tag: MySQL's index reaches only the first, and several would identify a value. There is no order-revealing
//! encryption, n-gram or Bloom filter, since published attacks recover most values from those.

mod buckets;
pub mod folding;

use std::fmt;
use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use crate::decimal::spell;
use folding::Folding;

/// How many digits name an index, in a text value.
pub const NAME_DIGITS: usize = 11;
/// The name and the tag together.
pub const DIGITS: usize = 16;
/// Where they start in a text value, counted from 0.
pub const OFFSET: usize = 20;

/// What a tag is computed from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// The first characters of the folded text.
    Prefix(u32),
    Suffix(u32),
    /// The bucket of this width that a number is in. For a date, the width is in days.
    Width(u32),
    /// The same in calendar months.
    Months(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Index {
    pub part: Part,
    /// The tag's length, from 1 to 16. With fewer bits, more values share a tag.
    pub bits: u8,
}

impl Index {
    /// Without `bits`, the tag gets the default length for its part.
    pub const fn new(part: Part, bits: Option<u8>) -> Self {
        let bits = match (bits, part) {
            (Some(bits), _) => bits,
            (None, Part::Prefix(4..) | Part::Suffix(4..)) => 12,
            (None, Part::Prefix(length) | Part::Suffix(length)) => 4 * length as u8,
            (None, Part::Width(_) | Part::Months(_)) => 8,
        };
        Self { part, bits }
    }

    /// The index's name, and then `tag`. Only digits compare alike under every collation.
    pub fn digits(self, tag: u16) -> [u8; DIGITS] {
        let (kind, size) = match self.part {
            Part::Prefix(size) => (1, size),
            Part::Suffix(size) => (2, size),
            Part::Width(size) => (3, size),
            Part::Months(size) => (4, size),
        };
        // The macro and `named` keep each number within its places.
        let mut digits = [0; DIGITS];
        spell(&mut digits[..3], kind * 100 + usize::from(self.bits));
        spell(&mut digits[3..NAME_DIGITS], size as usize);
        spell(&mut digits[NAME_DIGITS..], tag.into());
        digits
    }

    /// What stands for the index in a value, and in the catalog.
    pub fn name(self) -> String {
        self.digits(0)[..NAME_DIGITS].iter().copied().map(char::from).collect()
    }

    pub fn named(name: &str) -> Option<Self> {
        let number = |range: Range<usize>| name.get(range)?.parse::<u32>().ok();
        let (bits, size) = (number(1..3)?, number(3..NAME_DIGITS)?);
        let part = [Part::Prefix, Part::Suffix, Part::Width, Part::Months]
            .get((number(0..1)? as usize).checked_sub(1)?)?(size);
        (name.len() == NAME_DIGITS && (1..=16).contains(&bits) && size > 0)
            .then_some(Self { part, bits: bits as u8 })
    }

    /// The bytes that a value's tag is computed from.
    pub fn term(self, plaintext: &[u8]) -> Vec<u8> {
        // The strict check is several times as fast.
        let text = || {
            str::from_utf8(plaintext)
                .map_or_else(|_| String::from_utf8_lossy(plaintext), Into::into)
        };
        match self.part {
            Part::Prefix(length) => Folding::FULL.start(&text(), length as usize).into(),
            Part::Suffix(length) => Folding::FULL.end(&text(), length as usize).into(),
            part => buckets::of(part, plaintext, 0.0).map_or_else(Vec::new, buckets::term),
        }
    }

    /// The term of every text that starts with `start`, if they all have the same.
    pub fn term_of_start(self, start: &str) -> Option<Vec<u8>> {
        let Part::Prefix(length) = self.part else { return None };
        is_full(Folding::FULL.start(start, length as usize), length)
    }

    /// The same for the texts that end with `end`.
    pub fn term_of_end(self, end: &str) -> Option<Vec<u8>> {
        let Part::Suffix(length) = self.part else { return None };
        is_full(Folding::FULL.end(end, length as usize), length)
    }

    /// The terms of the values within a range of plaintexts, unless there are more than `most`.
    ///
    /// With `is_rounded`, a stored text may have more digits than the field's type keeps. It can then lie
    /// just outside the range, and still read as a value within it.
    pub fn terms_of_range(
        self,
        range: RangeInclusive<&[u8]>,
        is_rounded: bool,
        most: usize,
    ) -> Option<Vec<Vec<u8>>> {
        let slack = if is_rounded { 1e-6 } else { 0.0 };
        let first = buckets::of(self.part, range.start(), -slack)?;
        let last = buckets::of(self.part, range.end(), slack)?;
        (last.saturating_sub(first) < most as i64)
            .then(|| (first..=last).map(buckets::term).collect())
    }
}

fn is_full(part: String, length: u32) -> Option<Vec<u8>> {
    (part.chars().count() == length as usize).then(|| part.into())
}

/// As the attribute spells it.
impl fmt::Display for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.part {
            Part::Prefix(length) => write!(f, "index(prefix = {length}"),
            Part::Suffix(length) => write!(f, "index(suffix = {length}"),
            Part::Width(width) => write!(f, "index(bucket = {width}"),
            Part::Months(12) => write!(f, "index(bucket = \"year\""),
            Part::Months(_) => write!(f, "index(bucket = \"month\""),
        }?;
        if *self != Self::new(self.part, None) {
            write!(f, ", bits = {}", self.bits)?;
        }
        f.write_str(")")
    }
}

impl From<Index> for String {
    fn from(index: Index) -> Self {
        index.name()
    }
}

impl TryFrom<String> for Index {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, Self::Error> {
        Self::named(&name).ok_or("an unknown index")
    }
}
