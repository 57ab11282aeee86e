//! Tells which of SeaORM's builders is calling a hook, by the caller's place in SeaORM's source.
//!
//! The places are learned from the probe, so it does not matter where that source is, or what its
//! files are called.

use std::panic::Location;
use std::sync::LazyLock;

use sea_orm::{EntityTrait, Insert, Update};

use super::probe::{self, ActiveModel, Entity};

pub(crate) type Caller = &'static Location<'static>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Builder {
    Insert,
    UpdateOne,
    UpdateMany,
}

struct Places {
    select: &'static str,
    insert: &'static str,
    update: &'static str,
    /// Both kinds of update are built in one file.
    update_many: Caller,
}

static PLACES: LazyLock<Option<Places>> = LazyLock::new(|| {
    let of = |hook, calls: Vec<probe::Call>| {
        calls.into_iter().find(|call| call.0 == hook).map(|call| call.1)
    };
    Some(Places {
        select: of("into_expr", probe::calls(Entity::find))?.file(),
        insert: of("get", probe::calls(|| Insert::one(ActiveModel)))?.file(),
        update: of("save_as", probe::calls(|| Update::one(ActiveModel)))?.file(),
        update_many: of("get", probe::calls(|| Update::many(Entity).set(ActiveModel)))?,
    })
});

/// The builder that is calling `ActiveModel::get` or `take`.
pub(crate) fn builder(caller: Caller) -> Option<Builder> {
    let places = PLACES.as_ref()?;
    match caller.file() {
        file if file == places.insert => Some(Builder::Insert),
        _ if caller == places.update_many => Some(Builder::UpdateMany),
        file => (file == places.update).then_some(Builder::UpdateOne),
    }
}

pub(crate) fn is_updating(caller: Caller) -> bool {
    PLACES.as_ref().is_some_and(|places| caller.file() == places.update)
}

/// Whether `into_expr` is called to list a query's columns.
pub(crate) fn is_listing(caller: Caller) -> bool {
    PLACES.as_ref().is_some_and(|places| caller.file() == places.select)
}

/// The calls of each way to write a model, with the builder that they have to be taken for.
pub(super) fn writes() -> [(Builder, Vec<probe::Call>); 4] {
    [
        (Builder::Insert, probe::calls(|| Insert::one(ActiveModel))),
        (Builder::Insert, probe::calls(|| Insert::many([ActiveModel, ActiveModel]))),
        (Builder::UpdateOne, probe::calls(|| Update::one(ActiveModel))),
        (Builder::UpdateMany, probe::calls(|| Update::many(Entity).set(ActiveModel))),
    ]
}

pub(super) fn works() -> bool {
    let is_told = |wanted, (hook, caller): probe::Call| match hook {
        "get" => builder(caller) == Some(wanted),
        "save_as" => is_updating(caller) == (wanted != Builder::Insert),
        _ => true,
    };
    PLACES
        .as_ref()
        .is_some_and(|places| places.select != places.insert && places.select != places.update)
        && writes()
            .into_iter()
            .all(|(wanted, calls)| calls.into_iter().all(|call| is_told(wanted, call)))
}
