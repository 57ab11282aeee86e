//! "Did you mean", for a name that does not exist.

use std::fmt;

use dbcrypt_core::ColumnName;

/// It displays as the end of a sentence, or as nothing.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Suggestion(Option<ColumnName>);

impl Suggestion {
    /// The candidate that the fewest edits lead to, if they are few.
    pub fn nearest(wrong: &ColumnName, candidates: impl Iterator<Item = ColumnName>) -> Self {
        let spelling = |name: &ColumnName| name.to_string().to_lowercase();
        let distance =
            |name: ColumnName| (strsim::osa_distance(&spelling(wrong), &spelling(&name)), name);
        let most = (wrong.table.len() + wrong.column.len()).div_ceil(4).min(4);
        Self(
            candidates
                .map(distance)
                .min()
                .filter(|(edits, _)| *edits <= most)
                .map(|(_, name)| name),
        )
    }
}

impl fmt::Display for Suggestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|name| write!(f, "; did you mean {name}?"))
    }
}
