//! The options that decide how a column's values are stored.
//!
//! A header does not show the size of the padding, so the catalog lists each that a column may hold. A lookup
//! offers those and no other, since an unpadded form would give the length away.

use std::collections::BTreeSet;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::cipher::envelope::Padding;
use crate::index::Index;

/// A field declares them, an operator can ask for them, and the catalog records them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    pub label: String,
    pub searchable: bool,
    /// What values are written with.
    pub padding: Padding,
    pub binding: Option<Binding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<Index>,
    pub accept_plaintext: bool,
    /// The options that a reader must understand before it touches the column. It is for later
    /// releases: this one understands none beyond the fields above.
    pub requires: BTreeSet<String>,
    /// What a later release has added.
    #[serde(flatten)]
    pub rest: serde_json::Map<String, serde_json::Value>,
}

/// That a column's values belong to their row's owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Binding {
    /// The column that holds the owner.
    pub owner: String,
    /// It also accepts values that are not erasable yet.
    pub accepts_unbound: bool,
    /// The kind of owner, if the values can be erased with theirs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub erasable: Option<String>,
}

impl Options {
    pub fn erasable(&self) -> Option<&str> {
        self.binding.as_ref()?.erasable.as_deref()
    }

    /// Whether storing values by these options could give away what `earlier` protects.
    pub fn weaken(&self, earlier: &Self) -> bool {
        let keeps = |before: &Binding| {
            self.binding.as_ref().is_some_and(|own| {
                own.owner == before.owner
                    && (before.accepts_unbound || !own.accepts_unbound)
                    && (before.erasable.is_none() || own.erasable == before.erasable)
            })
        };
        self.label != earlier.label
            || self.searchable && !earlier.searchable
            || self.index.is_some() && self.index != earlier.index
            || self.padding < earlier.padding
            || !earlier.binding.as_ref().is_none_or(keeps)
    }
}

/// As the attribute spells them.
impl fmt::Display for Options {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "label = {:?}", self.label)?;
        f.write_str(if self.searchable { ", searchable" } else { "" })?;
        self.padding.bytes().map_or(Ok(()), |bytes| write!(f, ", pad = {bytes}"))?;
        self.index.map_or(Ok(()), |index| write!(f, ", {index}"))?;
        self.binding.as_ref().map_or(Ok(()), |Binding { owner, accepts_unbound, erasable }| {
            write!(f, ", bound_to = {owner:?}")?;
            erasable.as_ref().map_or(Ok(()), |kind| write!(f, ", erasable = {kind:?}"))?;
            f.write_str(if *accepts_unbound { ", accept_unbound" } else { "" })
        })
    }
}
