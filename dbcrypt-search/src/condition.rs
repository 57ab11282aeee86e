//! What a search asks of one column.

use std::cmp::Ordering;
use std::ops::Bound;

use dbcrypt_core::comparing::Datum;
use dbcrypt_core::index::folding::Folding;
use sea_orm::Value;

use crate::SearchError;
use crate::column::Deciding;

/// A condition as the caller gave it.
#[derive(Clone)]
pub(crate) enum Condition {
    Among(Vec<Value>),
    NotAmong(Vec<Value>),
    Range(Bound<Value>, Bound<Value>),
    Pattern(Place, String),
}

/// Where in a text a pattern has to be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Start,
    End,
    Anywhere,
}

/// A value to compare with: as its field's type, or as folded text.
pub(crate) enum Operand {
    Typed(Datum),
    Folded(String),
}

/// A condition whose values have been checked against the field's type.
pub(crate) struct Test {
    /// Its column's place among the deciding ones.
    pub slot: usize,
    pub wanted: Wanted,
    folding: Folding,
}

pub(crate) enum Wanted {
    /// `None` stands for NULL.
    Among {
        operands: Vec<Option<Operand>>,
        is_negated: bool,
    },
    Range(Bound<Operand>, Bound<Operand>),
    /// The pattern is folded.
    Pattern(Place, String),
}

impl Test {
    pub fn new(
        (slot, column): (usize, &Deciding),
        condition: Condition,
        mut folding: Folding,
    ) -> Result<Self, SearchError> {
        // Such a field has lost the case of what was written.
        folding.case |= column.field().is_some_and(|field| field.is_lowercase());
        let is_range = matches!(condition, Condition::Range(..));
        // An enum that is stored as text keeps the order of its variants.
        let is_folded = folding != Folding::default()
            && if is_range { column.is_of::<String>() } else { column.is_text() };
        let can_compare = if is_range {
            column.comparing.order.is_some()
        } else {
            column.comparing.equals.is_some()
        };
        let operand = |value| match column.datum(value)? {
            Some(datum) if is_folded => {
                Ok(Some(Operand::Folded(column.text(&datum, folding).into())))
            }
            Some(_) if !can_compare => Err(SearchError::NotComparable(column.name.clone())),
            datum => Ok(datum.map(Operand::Typed)),
        };
        let required =
            |value| operand(value)?.ok_or_else(|| SearchError::WrongType(column.name.clone()));
        let bound = |bound| match bound {
            Bound::Included(value) => required(value).map(Bound::Included),
            Bound::Excluded(value) => required(value).map(Bound::Excluded),
            Bound::Unbounded => Ok(Bound::Unbounded),
        };
        let is_negated = matches!(condition, Condition::NotAmong(_));
        let wanted = match condition {
            Condition::Among(values) | Condition::NotAmong(values) => {
                let operands = values.into_iter().map(operand).collect::<Result<_, _>>()?;
                Wanted::Among { operands, is_negated }
            }
            Condition::Range(low, high) => Wanted::Range(bound(low)?, bound(high)?),
            Condition::Pattern(..) if !column.is_text() => {
                return Err(SearchError::NotText(column.name.clone()));
            }
            Condition::Pattern(place, pattern) => {
                Wanted::Pattern(place, folding.apply(&pattern).into())
            }
        };
        Ok(Self { slot, wanted, folding })
    }

    pub fn passes(&self, column: &Deciding, datum: Option<&Datum>) -> bool {
        let Some(datum) = datum else {
            return matches!(&self.wanted, Wanted::Among { operands, is_negated }
                if operands.iter().any(Option::is_none) != *is_negated);
        };
        let mut folded = None;
        let mut against = |operand: &Operand, is_equality: bool| match operand {
            Operand::Folded(text) => {
                Some((**folded.get_or_insert_with(|| column.text(datum, self.folding))).cmp(text))
            }
            Operand::Typed(other) if is_equality => {
                column.comparing.equals?(datum, other).then_some(Ordering::Equal)
            }
            Operand::Typed(other) => column.comparing.order?(datum, other),
        };
        match &self.wanted {
            Wanted::Among { operands, is_negated } => {
                let is_equal = |operand| against(operand, true) == Some(Ordering::Equal);
                operands.iter().flatten().any(is_equal) != *is_negated
            }
            Wanted::Range(low, high) => [(low, Ordering::Greater), (high, Ordering::Less)]
                .into_iter()
                .all(|(bound, inside)| match bound {
                    Bound::Included(end) => {
                        against(end, false).is_some_and(|order| order != inside.reverse())
                    }
                    Bound::Excluded(end) => against(end, false) == Some(inside),
                    Bound::Unbounded => true,
                }),
            Wanted::Pattern(place, pattern) => {
                let text = column.text(datum, self.folding);
                match place {
                    Place::Start => text.starts_with(pattern),
                    Place::End => text.ends_with(pattern),
                    Place::Anywhere => text.contains(pattern),
                }
            }
        }
    }
}
