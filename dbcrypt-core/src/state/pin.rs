//! The form in which a unique searchable column is written.

use std::fmt;

use crate::Checksum;
use crate::cipher::envelope::Padding;
use crate::database::Mark;

/// What every write to a unique searchable column must use, so that equal values collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    Key(Checksum, Padding),
    /// A rotation is under way. A value has the form `to` if its form `from` is below the mark.
    Moving {
        from: (Checksum, Padding),
        to: (Checksum, Padding),
        mark: Mark,
    },
    /// The column has not been encrypted yet.
    Plaintext,
    /// The column is mixed, and writes are refused until it is rewritten.
    Blocked,
}

/// A moving pin reads `moving MARK FROM to TO`. Each part has a fixed place, where SQL finds it.
const MOVING: &str = "moving ";
const TO: &str = " to ";
const FORM_WIDTH: usize = "1234567 pad 16384".len();

impl fmt::Display for Pin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(checksum, Padding::NONE) => checksum.fmt(f),
            Self::Key(checksum, padding) => write!(f, "{checksum} pad {padding}"),
            Self::Moving { from, to, mark } => {
                let [from, to] = [from, to].map(|form| Self::Key(form.0, form.1).to_string());
                write!(f, "{MOVING}{mark} {from:FORM_WIDTH$}{TO}{to}")
            }
            Self::Plaintext => f.write_str("plaintext"),
            Self::Blocked => f.write_str("blocked"),
        }
    }
}

impl Pin {
    /// Where the parts of a moving pin start, counting from 1 as SQL does, and how wide a form is.
    pub(crate) const MARK_AT: usize = MOVING.len() + 1;
    pub(crate) const FROM_AT: usize = Self::MARK_AT + Mark::LENGTH + 1;
    pub(crate) const TO_AT: usize = Self::FROM_AT + FORM_WIDTH + TO.len();
    pub(crate) const FORM_WIDTH: usize = FORM_WIDTH;

    pub(super) fn parse(text: &str) -> Self {
        let form = |text: &str| {
            let (key, padding) = text.split_once(" pad ").unwrap_or((text, "0"));
            Some((key.parse().ok()?, Padding::of(padding.trim_end().parse().ok()?)))
        };
        let moving = || {
            let (mark, forms) = text.strip_prefix(MOVING)?.split_once(' ')?;
            let (from, to) = forms.split_once(TO)?;
            let pin = Self::Moving { from: form(from)?, to: form(to)?, mark: Mark::parse(mark)? };
            Some(pin).filter(|pin| pin.to_string() == text)
        };
        match form(text) {
            Some((key, padding)) => Self::Key(key, padding),
            None if text == Self::Plaintext.to_string() => Self::Plaintext,
            None => moving().unwrap_or(Self::Blocked),
        }
    }

    /// The keys and paddings that values are written with.
    pub fn forms(self) -> Vec<(Checksum, Padding)> {
        match self {
            Self::Key(key, padding) => vec![(key, padding)],
            Self::Moving { from, to, .. } => vec![from, to],
            Self::Plaintext | Self::Blocked => Vec::new(),
        }
    }
}
