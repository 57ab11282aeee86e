//! Tells a column's definition whether a table is being generated from it.
//!
//! SeaORM asks an entity for its comment first when it generates a table, and for its name last.

use std::cell::RefCell;

use sea_orm::{DbBackend, Schema};

use super::probe::{self, Entity};

thread_local! {
    /// The columns that the table being generated has yet to ask for, by any numbers that tell them apart.
    static AWAITED: RefCell<Vec<usize>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn begin(columns: Vec<usize>) {
    AWAITED.set(columns);
}

pub(crate) fn end() {
    AWAITED.with_borrow_mut(Vec::clear);
}

/// It holds once for each column.
pub(crate) fn is_asking_for(column: usize) -> bool {
    AWAITED.with_borrow_mut(|columns| columns.extract_if(.., |own| *own == column).count() > 0)
}

pub(super) fn works() -> bool {
    let hooks = probe::hooks(|| Schema::new(DbBackend::MySql).create_table_from_entity(Entity));
    matches!(hooks[..], ["comment", "def", .., "table_ref"])
}
