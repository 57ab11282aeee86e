//! Brings what a model knows to `save_as`, which sees one value and not its model.
//!
//! SeaORM builds a statement by calling `ActiveModel::take` or `get` for a column, and straight after
//! that `save_as`. The first leaves something here, and the second takes it out.

use std::any::Any;
use std::cell::Cell;

use super::callers;

thread_local! {
    static HANDED: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) };
}

/// It replaces whatever was left before.
pub(crate) fn leave<T: 'static>(item: Option<T>) {
    HANDED.set(item.map(|item| Box::new(item) as Box<dyn Any>));
}

/// A second call gets nothing.
pub(crate) fn take<T: 'static>() -> Option<T> {
    HANDED.take()?.downcast().ok().map(|item| *item)
}

pub(super) fn works() -> bool {
    callers::writes().into_iter().all(|(_, calls)| {
        let hooks = calls.into_iter().map(|(hook, _)| hook);
        let hooks: Vec<_> = hooks.filter(|hook| ["get", "save_as"].contains(hook)).collect();
        !hooks.is_empty() && hooks.chunks(2).all(|pair| pair == ["get", "save_as"])
    })
}
