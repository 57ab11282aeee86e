//! How far a column's options can be relied on. A writer of the database can edit the catalog.

use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::state::Options;

#[derive(Clone, PartialEq)]
pub(crate) enum Trust {
    /// They are a linked field's, or a key has confirmed them, or the operator has accepted them.
    Confirmed,
    /// The catalog lacks the column, and the operator has just given them.
    Requested,
    /// Only the catalog has them, as in a database of an earlier release.
    Unconfirmed,
    /// A key has confirmed these other options, and the catalog's are weaker.
    Contradicted(Options),
}

impl Trust {
    pub fn of(options: &Options, confirmed: Option<Options>) -> Self {
        match confirmed {
            None => Self::Unconfirmed,
            Some(confirmed) if options.weaken(&confirmed) => Self::Contradicted(confirmed),
            Some(_) => Self::Confirmed,
        }
    }

    /// Whether the operation may put its key's confirmation on them.
    pub fn may_be_confirmed(&self) -> bool {
        matches!(self, Self::Confirmed | Self::Requested)
    }
}

/// What a value has, and would lose if it were encrypted again by these options.
pub(crate) fn lost_by_sealing(options: &Options, contents: &Contents) -> Option<&'static str> {
    match () {
        () if options.searchable && !contents.is_searchable => Some("are not searchable"),
        () if contents.exceeds_padding(options.padding) => Some("have more padding"),
        () if options.index.is_some() && !contents.has_index(options.index) => {
            Some("have no such index")
        }
        () => None,
    }
}

/// Whether a value has an owner that these options would not check.
pub(crate) fn has_unchecked_owner(options: &Options, contents: &Contents) -> bool {
    contents.owner.is_some() && options.binding.is_none()
}
