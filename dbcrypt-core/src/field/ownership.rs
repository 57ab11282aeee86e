//! Brings a row's owner to `save_as`, which sees one value and not its model.
//!
//! SeaORM builds a statement by calling `ActiveModel::take` or `get` for a column, and straight
//! after that `save_as`. The first leaves the owner in a thread-local, and the second takes it out.
//! Only those calls hand anything over, so nothing is ever left for another to pick up. Where they
//! are not recognised, no owner is known and the write is refused.

use std::cell::Cell;
use std::panic::Location;
use std::sync::OnceLock;

use sea_orm::sea_query::{Expr, ExprTrait};
use sea_orm::{
    ActiveModelTrait, ActiveValue, ColumnTrait, EntityTrait, IdenStatic, PrimaryKeyToColumn,
    Update, Value,
};

use super::glue::{is_called_from, qualified};
use super::write::{checked, is_null};
use super::{Field, mock, session, state_checks};
use crate::database;

type ColumnOf<A> = <<A as ActiveModelTrait>::Entity as EntityTrait>::Column;
type Caller = &'static Location<'static>;

/// A bound field of an entity.
#[doc(hidden)]
pub struct BoundColumn<C> {
    pub column: C,
    pub owner: C,
    pub field: fn() -> &'static Field,
}

/// The owner of the value that is about to be saved.
pub(super) struct Ownership {
    field: &'static Field,
    pub owner: Value,
    /// Fails the statement for a row with another owner, where the statement does not set it.
    pub assertion: Option<Expr>,
}

enum Handed {
    Ownership(Ownership),
    /// The bound columns that an update of their owner also sets.
    Rewritten(Vec<&'static str>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Statement {
    Insert,
    UpdateOne,
    UpdateMany,
}

thread_local! {
    static HANDED: Cell<Option<Handed>> = const { Cell::new(None) };
    /// Holds `Some` while [`place_of_update_many`] asks, and then the answer.
    static ASKED: Cell<Option<Option<Caller>>> = const { Cell::new(None) };
}

/// SeaORM builds both kinds of update in one file. This runs `update_many` once, to learn which line
/// calls us.
fn place_of_update_many<A: ActiveModelTrait>() -> Option<Caller> {
    static PLACE: OnceLock<Option<Caller>> = OnceLock::new();
    *PLACE.get_or_init(|| {
        ASKED.set(Some(None));
        Update::many(A::Entity::default()).set(<A as ActiveModelTrait>::default());
        ASKED.take().flatten()
    })
}

fn statement<A: ActiveModelTrait>(caller: Caller) -> Option<Statement> {
    if ASKED.get().is_some() {
        ASKED.set(Some(Some(caller)));
        None
    } else if is_called_from(caller, "query/insert.rs") {
        Some(Statement::Insert)
    } else if is_called_from(caller, "query/update.rs") {
        let is_many = place_of_update_many::<A>()? == caller;
        Some(if is_many { Statement::UpdateMany } else { Statement::UpdateOne })
    } else {
        None
    }
}

fn is_same<C: IdenStatic>(a: C, b: C) -> bool {
    a.as_str() == b.as_str()
}

/// Comes first in `ActiveModel::take` and `get`. Returns what they are to return, if not the usual.
pub fn hand_over<A: ActiveModelTrait>(
    model: &A,
    column: ColumnOf<A>,
    all: &[BoundColumn<ColumnOf<A>>],
    caller: Caller,
) -> Option<ActiveValue<Value>> {
    let statement = statement::<A>(caller).filter(|_| !mock::is_in_use())?;
    // `update` finds the row by its primary key, and does not set it.
    let is_addressed_by = |owner| {
        statement == Statement::UpdateOne
            && <A::Entity as EntityTrait>::PrimaryKey::from_column(owner).is_some()
    };
    let value_of = |bound: &BoundColumn<_>| match model.get(bound.column) {
        // A loaded value follows its row to a new owner. `None` may stand for an unreadable one.
        ActiveValue::Unchanged(value)
            if statement == Statement::UpdateOne
                && !is_null(&value)
                && !is_addressed_by(bound.owner)
                && model.get(bound.owner).is_set() =>
        {
            ActiveValue::Set(value)
        }
        value => value,
    };
    let is_saved = |value: &ActiveValue<Value>| {
        value.is_set() || statement == Statement::Insert && value.is_unchanged()
    };

    if let Some(bound) = all.iter().find(|bound| is_same(bound.column, column)) {
        let (value, owner) = (value_of(bound), model.get(bound.owner));
        // A collation may find the row by another spelling of its key.
        let is_certain = match is_addressed_by(bound.owner) {
            true => !matches!(owner.try_as_ref(), Some(Value::String(_))),
            false => is_saved(&owner),
        };
        HANDED.set(owner.into_value().filter(|_| is_saved(&value)).map(|owner| {
            let assertion =
                (!is_certain).then(|| state_checks::wrong_owner_if(differs(bound.owner, &owner)));
            Handed::Ownership(Ownership { field: (bound.field)(), owner, assertion })
        }));
        return Some(value);
    }
    let mut owned = all.iter().filter(|bound| is_same(bound.owner, column)).peekable();
    owned.peek()?;
    let owner = model.get(column);
    if statement != Statement::Insert && owner.is_set() && !is_addressed_by(column) {
        let rewritten = owned.filter(|bound| value_of(bound).is_set());
        HANDED.set(Some(Handed::Rewritten(rewritten.map(|bound| bound.column.as_str()).collect())));
    }
    // `take` leaves it in the model, for the columns that follow.
    Some(owner)
}

/// `save_as` of a column that is not encrypted. An update of an owner fails for a row whose bound
/// values it would leave behind.
pub fn save_owner<C: ColumnTrait>(
    column: C,
    value: Expr,
    save: impl FnOnce(Expr) -> Expr,
    all: &[BoundColumn<C>],
    caller: Caller,
) -> Expr {
    let mut owned = all.iter().filter(|bound| is_same(bound.owner, column)).peekable();
    let Expr::Value(owner) = &value else { return save(value) };
    if owned.peek().is_none() || !is_called_from(caller, "query/update.rs") || mock::is_in_use() {
        return save(value);
    }
    let rewritten = match HANDED.take() {
        Some(Handed::Rewritten(columns)) => columns,
        _ => Vec::new(),
    };
    let left = owned.filter(|bound| !rewritten.contains(&bound.column.as_str()));
    match left.map(|bound| Expr::col(qualified(&bound.column)).is_not_null()).reduce(Expr::or) {
        Some(has_values) => checked(
            state_checks::wrong_owner_if(differs(column, owner).and(has_values)),
            save(value),
        ),
        None => save(value),
    }
}

/// Holds for a row whose owner is not `owner`. It is never NULL.
fn differs<C: ColumnTrait>(column: C, owner: &Value) -> Expr {
    let mut is_equal = ColumnTrait::eq(&column, owner.clone());
    if let Value::String(Some(_)) = owner {
        let assertions = database::assertions(session::with(|session| session?.backend()));
        let [stored, given] = [Expr::col(qualified(&column)), Expr::val(owner.clone())]
            .map(|text| assertions.exact(text));
        is_equal = is_equal.and(stored.eq(given));
    }
    Expr::expr(Expr::case(is_equal, Expr::cust("0")).finally(Expr::cust("1"))).eq(Expr::cust("1"))
}

impl Field {
    /// Takes the owner that was handed over for this field. A second call gets nothing.
    pub(super) fn take_ownership(&self) -> Option<Ownership> {
        self.spec.bound_to?;
        match HANDED.take()? {
            Handed::Ownership(ownership) if std::ptr::eq(ownership.field, self) => Some(ownership),
            _ => None,
        }
    }
}
