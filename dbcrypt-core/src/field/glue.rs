//! Small things that generated code calls, so that their logic is written once and in the open.

#![allow(missing_docs)]

use std::fmt;

use sea_orm::sea_query::{DynIden, ValueType};
use sea_orm::{
    ActiveValue, ColumnTrait, DbErr, EntityName, EntityTrait, IdenStatic, Iterable,
    PrimaryKeyToColumn, RelationDef, RelationTrait, TryGetError, Value,
};

use crate::{ColumnName, ReadError};

pub struct Redacted;

impl fmt::Debug for Redacted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}

pub struct RedactedActive<'a, T: Into<Value>>(pub &'a ActiveValue<T>);

impl<T: Into<Value>> fmt::Debug for RedactedActive<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            ActiveValue::Set(_) => "Set(<redacted>)",
            ActiveValue::Unchanged(_) => "Unchanged(<redacted>)",
            ActiveValue::NotSet => "NotSet",
        })
    }
}

pub fn site<C: ColumnTrait>(column: C) -> ColumnName {
    let entity = C::EntityName::default();
    ColumnName::new(entity.schema_name(), entity.table_name(), column.as_str())
}

pub fn primary_key<E: EntityTrait>() -> Vec<&'static str> {
    E::PrimaryKey::iter().map(|part| part.into_column().as_str()).collect()
}

pub fn relations<E: EntityTrait>() -> Vec<RelationDef> {
    E::Relation::iter().map(|relation| relation.def()).collect()
}

/// The column with its table, as SeaORM would refer to it.
pub fn qualified<C: ColumnTrait>(column: &C) -> (DynIden, DynIden) {
    (column.entity_name(), (*column).into())
}

pub fn convert<T: ValueType>(value: Value) -> Result<T, DbErr> {
    T::try_from(value).map_err(|error| DbErr::Type(error.to_string()))
}

pub fn required<T: Into<Value>>(value: ActiveValue<T>, name: &str) -> Result<T, DbErr> {
    match value {
        ActiveValue::Set(value) | ActiveValue::Unchanged(value) => Ok(value),
        ActiveValue::NotSet => Err(DbErr::AttrNotSet(name.into())),
    }
}

/// The optional side of a join. SeaORM takes any error for "no row"; ours must stay errors.
pub fn joined<T>(row: Result<T, DbErr>) -> Result<Option<T>, DbErr> {
    match row {
        Err(error) if ReadError::from_db_err(&error).is_some() => Err(error),
        row => Ok(row.ok()),
    }
}

pub fn present<T>(value: Option<T>, column: &str) -> Result<T, DbErr> {
    value.ok_or_else(|| DbErr::Type(format!("Missing value for column '{column}'")))
}

/// For the empty side of an outer join.
pub fn no_row() -> TryGetError {
    TryGetError::Null("All fields of nested model are null".into())
}
