//! Gives each bound value that is saved its row's owner, and keeps updates from parting the two.
//!
//! Only SeaORM's own builders hand an owner over, so nothing is ever left for another call to pick up.
//! Anywhere else no owner is known, and the write is refused.

use sea_orm::sea_query::{Expr, ExprTrait, Func, LockType};
use sea_orm::{
    ActiveModelTrait, ActiveValue, ColumnTrait, EntityTrait, IdenStatic, Iterable,
    PrimaryKeyToColumn, Value,
};

use super::glue::qualified;
use super::loaded::Version;
use super::write::{checked, is_null};
use super::{Field, mock, session, state_checks};
use crate::seaorm::callers::{self, Builder, Caller};
use crate::seaorm::hand_over;
use crate::{StatementError, database};

type ColumnOf<A> = <<A as ActiveModelTrait>::Entity as EntityTrait>::Column;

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
    guard: Guard,
}

/// What the statement has to make sure of, before it stores a bound value.
enum Guard {
    Nothing,
    /// This fails it for a row that the value is not for.
    Assertion(Expr),
    /// If the first holds, the row keeps the value that it has, which is the second.
    KeptIf(Box<[Expr; 2]>),
}

impl Ownership {
    pub fn guard(self, stored: Expr) -> Expr {
        match self.guard {
            Guard::Nothing => stored,
            Guard::Assertion(assertion) => checked(assertion, stored),
            Guard::KeptIf(both) => {
                let [condition, column] = *both;
                Expr::case(condition, column).finally(stored).into()
            }
        }
    }
}

/// The bound columns that an update of their owner also sets.
struct Rewritten(Vec<&'static str>);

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
    let statement = callers::builder(caller).filter(|_| !mock::is_in_use())?;
    // `update` finds the row by its primary key, and does not set it.
    let is_addressed_by = |owner| {
        statement == Builder::UpdateOne
            && <A::Entity as EntityTrait>::PrimaryKey::from_column(owner).is_some()
    };
    // A loaded value follows its row to a new owner. `None` may stand for an unreadable one.
    let value_of = |bound: &BoundColumn<_>| match (model.get(bound.column), model.get(bound.owner))
    {
        (ActiveValue::Unchanged(value), ActiveValue::Set(owner))
            if statement == Builder::UpdateOne
                && !is_null(&value)
                && !is_addressed_by(bound.owner) =>
        {
            match follow(model, bound, &value, &owner) {
                Some(guard) => (ActiveValue::Set(value), Some(guard)),
                None => (ActiveValue::Unchanged(value), None),
            }
        }
        (value, _) => (value, None),
    };
    let is_saved = |value: &ActiveValue<Value>| {
        value.is_set() || statement == Builder::Insert && value.is_unchanged()
    };

    if let Some(bound) = all.iter().find(|bound| is_same(bound.column, column)) {
        let ((value, guard), owner) = (value_of(bound), model.get(bound.owner));
        // A collation may find the row by another spelling of its key.
        let is_certain = match is_addressed_by(bound.owner) {
            true => !matches!(owner.try_as_ref(), Some(Value::String(_))),
            false => is_saved(&owner),
        };
        hand_over::leave(owner.into_value().filter(|_| is_saved(&value)).map(|owner| {
            let guard = guard.unwrap_or_else(|| match is_certain {
                true => Guard::Nothing,
                false => Guard::Assertion(wrong_owner_if(differs(bound.owner, &owner))),
            });
            Ownership { field: (bound.field)(), owner, guard }
        }));
        return Some(value);
    }
    let mut owned = all.iter().filter(|bound| is_same(bound.owner, column)).peekable();
    owned.peek()?;
    let owner = model.get(column);
    if statement != Builder::Insert && owner.is_set() && !is_addressed_by(column) {
        let rewritten = owned.filter(|bound| value_of(bound).0.is_set());
        hand_over::leave(Some(Rewritten(rewritten.map(|bound| bound.column.as_str()).collect())));
    }
    // `take` leaves it in the model, for the columns that follow.
    Some(owner)
}

/// How to write a loaded value for the owner that its row gets, without undoing a later change to it.
/// `None` means that it has that owner already.
fn follow<A: ActiveModelTrait>(
    model: &A,
    bound: &BoundColumn<ColumnOf<A>>,
    value: &Value,
    owner: &Value,
) -> Option<Guard> {
    let (field, column) = ((bound.field)(), Expr::col(qualified(&bound.column)));
    let parts =
        || <A::Entity as EntityTrait>::PrimaryKey::iter().map(PrimaryKeyToColumn::into_column);
    let key: Vec<_> = parts().filter_map(|part| model.get(part).into_value()).collect();
    let loaded = session::with(|session| {
        let loaded = &session?.lasting.loaded;
        let version = loaded.recall(field, &key, &(field.encode)(value.clone())?)?;
        Some((version, loaded.is_owner(version, owner)))
    });
    Some(match loaded {
        Some((_, true)) => return None,
        Some((version, false)) => {
            let start = Func::cust("substr").args([
                column.clone(),
                Expr::cust("1"),
                Expr::cust(Version::LENGTH.to_string()),
            ]);
            let has_changed = column.is_null().or(start.ne(version.start(field.storage())));
            Guard::Assertion(state_checks::fails_at_row(
                has_changed,
                StatementError::ChangedSinceLoaded,
            ))
        }
        // It was loaded elsewhere. On MySQL only a subquery still sees the owner from before the update.
        None => {
            let mut row = state_checks::rows_of(field.name(), Expr::cust("1"));
            parts()
                .zip(key)
                .for_each(|(part, value)| _ = row.and_where(ColumnTrait::eq(&part, value)));
            row.and_where(differs(bound.owner, owner).not()).lock(LockType::Update);
            Guard::KeptIf(Box::new([
                state_checks::of_rows(row, Expr::cust("count(*) > 0")),
                column,
            ]))
        }
    })
}

fn wrong_owner_if(condition: Expr) -> Expr {
    state_checks::fails_at_row(condition, StatementError::OwnerDiffers)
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
    if owned.peek().is_none() || !callers::is_updating(caller) || mock::is_in_use() {
        return save(value);
    }
    let rewritten = hand_over::take().map_or(Vec::new(), |Rewritten(columns)| columns);
    let left = owned.filter(|bound| !rewritten.contains(&bound.column.as_str()));
    match left.map(|bound| Expr::col(qualified(&bound.column)).is_not_null()).reduce(Expr::or) {
        Some(has_values) => {
            checked(wrong_owner_if(differs(column, owner).and(has_values)), save(value))
        }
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
        hand_over::take().filter(|ownership: &Ownership| std::ptr::eq(ownership.field, self))
    }
}
