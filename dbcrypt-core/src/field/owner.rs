//! The column that a field is `bound_to`, and finding it in a row.
//!
//! Whether unbound values are read is an attribute, and not a row of the state tables, which a hostile writer
//! could change.

use sea_orm::sea_query::{ArrayType, ValueType};
use sea_orm::{QueryResult, TryGetable, Value};

use super::Field;
use crate::Cause;
use crate::cipher::envelope::Contents;
use crate::cipher::owner;

#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Owner {
    column: fn() -> &'static str,
    /// Its variant of `Column`.
    variant: &'static str,
    read: fn(&QueryResult, &str) -> Option<Value>,
    value_type: fn() -> ArrayType,
}

impl Owner {
    pub const fn new<T: TryGetable + ValueType + Into<Value>>(
        column: fn() -> &'static str,
        variant: &'static str,
    ) -> Self {
        Self {
            column,
            variant,
            read: |row, name| row.try_get::<T>("", name).ok().map(Into::into),
            value_type: T::array_type,
        }
    }

    pub(super) fn column(self) -> &'static str {
        (self.column)()
    }

    pub(super) fn variant(self) -> &'static str {
        self.variant
    }
}

impl Field {
    /// Whether it is bound to a column that is not an integer, a string or a UUID.
    pub(crate) fn is_wrongly_bound(&self) -> bool {
        use ArrayType::*;
        self.spec.bound_to.is_some_and(|owner| {
            let own = (owner.value_type)();
            !matches!(own, TinyInt | SmallInt | Int | BigInt | String | Uuid)
                && !matches!(own, TinyUnsigned | SmallUnsigned | Unsigned | BigUnsigned)
        })
    }

    /// The owner, if the field has one and exactly one of the row's columns is called `name(column)`.
    pub(super) fn owner_in(
        &self,
        row: &QueryResult,
        name: impl FnOnce(&str) -> Option<String>,
    ) -> Option<Value> {
        let owner = self.spec.bound_to?;
        let name = name(owner.column())?;
        let is_unambiguous =
            row.column_names().iter().filter(|column| **column == name).count() == 1;
        is_unambiguous.then(|| (owner.read)(row, &name))?
    }

    /// The owner, in a row that has the model's columns under their own names.
    pub(super) fn owner_of_row(&self, row: &QueryResult) -> Option<Value> {
        self.spec.bound_to.and_then(|owner| (owner.read)(row, owner.column()))
    }

    /// What stands before the column's own name in `alias`, and so before the owner's.
    pub(super) fn prefix_in<'a>(&self, alias: &'a str) -> &'a str {
        alias.strip_suffix(&self.name().column).unwrap_or_default()
    }

    /// A value is handed out only in its owner's row. A field that is not bound reads any value.
    pub(super) fn check_owner(
        &self,
        contents: &Contents,
        row_owner: Option<&Value>,
    ) -> Result<(), Cause> {
        if self.spec.bound_to.is_some() {
            let row_owner = owner::of_value(row_owner.ok_or(Cause::OwnerNotSelected)?);
            contents.check_owner(row_owner.as_deref(), self.spec.accept_unbound)?;
        }
        Ok(())
    }
}
