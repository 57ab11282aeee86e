//! Why a search cannot be answered.

use std::sync::Arc;

use dbcrypt_core::ColumnName;
use sea_orm::DbErr;

/// Why a search cannot be answered. It names the column, and never a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SearchError {
    /// A value is not of its field's type, or is NULL in a range.
    #[error("a value in the search is not of the type of {0}; give it the field's own type")]
    WrongType(ColumnName),
    /// `starts_with`, `ends_with` or `contains` was used on a field that is not text.
    #[error("{0} is not text, so it has no prefix, suffix or part; use `between` or `matching`")]
    NotText(ColumnName),
    /// The field's type lacks `PartialOrd` or, for equality, `PartialEq`.
    #[error(
        "the type of {0} cannot be compared so; derive `PartialEq` and `PartialOrd` for it, or use `matching`"
    )]
    NotComparable(ColumnName),
    /// The query had an order, a limit or an offset before `.search()`.
    #[error(
        "the order, the limit and the offset apply to the decrypted rows; set them after `.search()`"
    )]
    OrderedBefore,
    /// The search would have to read more rows than its budget.
    #[error("the search would read more than {budget} rows; {remedy}, or raise its `budget`")]
    #[non_exhaustive]
    OverBudget {
        /// The most rows that it may read.
        budget: u64,
        /// What would let it read fewer, such as an index to add.
        remedy: String,
    },
}

impl SearchError {
    /// Recovers the typed error from a failed search.
    pub fn from_db_err(error: &DbErr) -> Option<&Self> {
        match error {
            DbErr::TryIntoErr { source, .. } => source.downcast_ref(),
            _ => None,
        }
    }
}

impl From<SearchError> for DbErr {
    fn from(error: SearchError) -> Self {
        Self::TryIntoErr { from: "search", into: "rows", source: Arc::new(error) }
    }
}
