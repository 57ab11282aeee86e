//! Tells the first value of an `insert_many` from the later ones, so that its statement is checked once.
//!
//! SeaORM asks the entity for its table, and then saves each value from one line of one call.

use std::cell::Cell;
use std::sync::LazyLock;

use sea_orm::Insert;

use super::callers::Caller;
use super::probe::{self, ActiveModel};
use crate::Checksum;

thread_local! {
    /// Where on the stack the last value of a batch was saved, and under which key.
    static LAST: Cell<Option<(usize, Checksum)>> = const { Cell::new(None) };
}

/// The line that saves a batch's values. It is `None` if SeaORM works otherwise, and then no value is a later one.
static SAVING: LazyLock<Option<Caller>> = LazyLock::new(|| {
    let saves = |calls: Vec<probe::Call>| {
        calls.into_iter().filter(|call| call.0 != "get").collect::<Vec<_>>()
    };
    let single = saves(probe::calls(|| Insert::one(ActiveModel)));
    match saves(probe::calls(|| Insert::many([ActiveModel])))[..] {
        [("table_ref", _), save @ ("save_as", line)] if !single.contains(&save) => Some(line),
        _ => None,
    }
});

/// Some statement is about to be built.
pub(crate) fn begin() {
    LAST.set(None);
}

/// Whether an earlier value of the same statement was saved under `key`. The models' iterator may build
/// a batch of its own, which is deeper in the stack.
pub(crate) fn is_later_value(caller: Caller, key: Checksum) -> bool {
    let place = std::ptr::from_ref(std::hint::black_box(&key)).addr();
    *SAVING == Some(caller) && LAST.replace(Some((place, key))) == Some((place, key))
}
