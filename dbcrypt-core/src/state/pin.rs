//! The form in which a unique searchable column is written.
//!
//! Equal values collide only under one key, so the catalog pins the column to one. No instance has to learn
//! anything in time for that to hold. A rotation's mark is in the pin's own row, because PostgreSQL reads only a
//! locked row anew after a wait.

use std::fmt;

use crate::Checksum;
use crate::cipher::envelope::Padding;
use crate::database::Mark;

/// What decides the stored bytes of a searchable value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PinnedForm {
    pub key: Checksum,
    pub padding: Padding,
}

/// What every write to a unique searchable column must use, so that equal values collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    Fixed(PinnedForm),
    /// A rotation is under way. A value has the form `to` if its form `from` is below the mark.
    Moving {
        from: PinnedForm,
        to: PinnedForm,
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
            Self::Fixed(PinnedForm { key, padding: Padding::NONE }) => key.fmt(f),
            Self::Fixed(PinnedForm { key, padding }) => write!(f, "{key} pad {padding}"),
            Self::Moving { from, to, mark } => {
                let [from, to] = [from, to].map(|form| Self::Fixed(*form).to_string());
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

    pub fn to(key: Checksum, padding: Padding) -> Self {
        Self::Fixed(PinnedForm { key, padding })
    }

    pub(super) fn parse(text: &str) -> Self {
        let form = |text: &str| {
            let (key, padding) = text.split_once(" pad ").unwrap_or((text, "0"));
            Some(PinnedForm {
                key: key.parse().ok()?,
                padding: Padding::of(padding.trim_end().parse().ok()?),
            })
        };
        let moving = || {
            let (mark, forms) = text.strip_prefix(MOVING)?.split_once(' ')?;
            let (from, to) = forms.split_once(TO)?;
            let pin = Self::Moving { from: form(from)?, to: form(to)?, mark: Mark::parse(mark)? };
            Some(pin).filter(|pin| pin.to_string() == text)
        };
        match form(text) {
            Some(form) => Self::Fixed(form),
            None if text == Self::Plaintext.to_string() => Self::Plaintext,
            None => moving().unwrap_or(Self::Blocked),
        }
    }

    /// The keys and paddings that values are written with.
    pub fn forms(self) -> Vec<PinnedForm> {
        match self {
            Self::Fixed(form) => vec![form],
            Self::Moving { from, to, .. } => vec![from, to],
            Self::Plaintext | Self::Blocked => Vec::new(),
        }
    }
}
