//! Uses a field's index to rule rows out, and says which index would.
//!
//! The condition asks for the wanted tags, and for every value whose start is not a known key, kind and index.
//! So a stale catalog or a half-done rotation can make a search slower, and never wrong.

use std::ops::Bound;

use dbcrypt_core::index::Index;
use sea_orm::DbBackend;
use sea_orm::sea_query::{ArrayType, Expr};

use crate::column::Deciding;
use crate::condition::{Operand, Place, Test, Wanted};

/// More tags than this would make a long statement, and rule out little.
const MOST_TERMS: usize = 128;

/// A condition that holds for every row whose value passes `tests`, if the column's index gives one.
pub(crate) fn candidates(backend: DbBackend, column: &Deciding, tests: &[&Test]) -> Option<Expr> {
    let field = column.field()?;
    let mut terms = terms(field.search_index()?, column, tests)?;
    // No row can match, as in a range that ends before it starts. SQL has no empty list, and any term will do.
    terms.resize(terms.len().max(1), Vec::new());
    field.candidates(backend, &terms)
}

/// The fewest terms among which every matching value has its own.
fn terms(index: Index, column: &Deciding, tests: &[&Test]) -> Option<Vec<Vec<u8>>> {
    let plaintext = |operand: &Operand| match operand {
        Operand::Typed(datum) => column.comparing.plaintext(datum),
        Operand::Folded(text) => Some(text.as_bytes().into()),
    };
    let is_rounded =
        matches!(column.stored_type, ArrayType::Float | ArrayType::Double | ArrayType::Decimal);
    let of_range =
        |low: &[u8], high: &[u8]| index.terms_of_range(low..=high, is_rounded, MOST_TERMS);
    let of_value = |operand: &Option<Operand>| {
        let plaintext = plaintext(operand.as_ref()?)?;
        Some(of_range(&plaintext, &plaintext).unwrap_or_else(|| vec![index.term(&plaintext)]))
    };
    let (mut lows, mut highs, mut lists) = (Vec::new(), Vec::new(), Vec::new());
    for test in tests {
        match &test.wanted {
            Wanted::Pattern(Place::Start, start) => {
                lists.extend(index.term_of_start(start).map(|term| vec![term]))
            }
            Wanted::Pattern(Place::End, end) => {
                lists.extend(index.term_of_end(end).map(|term| vec![term]))
            }
            Wanted::Among { operands, is_negated: false } => {
                let each: Option<Vec<_>> = operands.iter().map(of_value).collect();
                lists.extend(each.map(|each| each.concat()));
            }
            Wanted::Range(low, high) => {
                for (bound, ends) in [(low, &mut lows), (high, &mut highs)] {
                    if let Bound::Included(end) | Bound::Excluded(end) = bound {
                        ends.extend(plaintext(end));
                    }
                }
            }
            Wanted::Pattern(Place::Anywhere, _) | Wanted::Among { .. } => {}
        }
    }
    for low in &lows {
        lists.extend(highs.iter().filter_map(|high| of_range(low, high)));
    }
    lists.into_iter().filter(|list| list.len() <= MOST_TERMS).min_by_key(Vec::len)
}

/// What would let the database narrow these tests of an encrypted column, or narrow them further.
pub(crate) fn remedy(column: &Deciding, tests: &[&Test]) -> Option<String> {
    let (field, name) = (column.field()?, &column.name);
    let wanted = tests.iter().find_map(|test| match &test.wanted {
        Wanted::Pattern(Place::Start, start) => {
            Some(format!("prefix = {}", start.chars().count().clamp(1, 3)))
        }
        Wanted::Pattern(Place::End, end) => {
            Some(format!("suffix = {}", end.chars().count().clamp(1, 4)))
        }
        Wanted::Among { is_negated: false, .. } if column.is_of::<String>() => {
            Some("prefix = 3".into())
        }
        Wanted::Among { is_negated: false, .. } | Wanted::Range(..) if !column.is_text() => {
            Some("bucket = ...".into())
        }
        _ => None,
    })?;
    Some(match field.search_index() {
        _ if field.is_searchable() => {
            format!("look {name} up with `.filter(column.eq(value))` before `.search()`")
        }
        None => format!(
            "add #[encrypted(index({wanted}))] to {name} and run `dbcrypt rotate` and `dbcrypt index`"
        ),
        Some(index) if terms(index, column, tests).is_none() => format!(
            "{name} has {index}, which does not serve it. Search for more characters or a narrower range with both ends, change the index"
        ),
        Some(_) => {
            format!("see in `dbcrypt status` whether {name} needs a rotation, narrow its index")
        }
    })
}
