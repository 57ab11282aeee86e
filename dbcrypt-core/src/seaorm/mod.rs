//! All that leans on how SeaORM works inside, and not on what it documents.
//!
//! [`self_test`] tries each trick on an entity of its own, so that a change in SeaORM refuses the start.

pub(crate) mod batches;
pub(crate) mod callers;
pub(crate) mod debug_text;
pub(crate) mod drivers;
pub(crate) mod hand_over;
mod overrides;
mod probe;
pub(crate) mod table_generation;

use std::sync::LazyLock;

use sea_orm::DatabaseConnection;

use crate::Error;

pub(crate) fn self_test(db: &DatabaseConnection) -> Result<(), Error> {
    static BROKEN: LazyLock<Option<&str>> = LazyLock::new(|| {
        let tricks = [
            (callers::works(), "which of its builders calls a hook"),
            (hand_over::works(), "the order in which it saves a model's values"),
            (overrides::work(), "the methods through which it uses a column"),
            (table_generation::works(), "the order in which it generates a table"),
            (debug_text::shows_tables(), "how it prints a query"),
        ];
        tricks.into_iter().find(|(works, _)| !works).map(|(_, what)| what)
    });
    match BROKEN.or((!debug_text::shows_kind_of(db)).then_some("how it prints a connection")) {
        None => Ok(()),
        Some(what) => Err(Error::setup(format!(
            "this version of SeaORM has changed {what}, which dbcrypt relies on; use one that this release of dbcrypt supports"
        ))),
    }
}
