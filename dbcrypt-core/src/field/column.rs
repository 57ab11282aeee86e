//! `ColumnTrait` for an entity with encrypted fields. Its other columns behave as SeaORM's do.

#![allow(missing_docs)]

use std::borrow::Cow;
use std::iter::Map;
use std::str::FromStr;

use sea_orm::sea_query::{Expr, ExprTrait};
use sea_orm::{ColumnDef, ColumnTrait, Iden, IdenStatic, Iterable};

use super::Field;
use super::comparing::Comparing;

/// What happens to a column's values on their way to the database and back.
#[derive(Clone, Copy)]
pub enum Handling {
    Encrypted(&'static Field),
    Plain { select_as: Option<&'static str>, save_as: Option<&'static str> },
}

pub trait EntityColumn: ColumnTrait {
    fn handling(self) -> Handling;
    fn comparing(self) -> Comparing;
    fn definition(self) -> ColumnDef;
    fn enum_name(self) -> Option<&'static str>;
    fn serde_name(self) -> &'static str;
}

/// A column with SeaORM's own methods, which an override cannot otherwise call.
#[derive(Clone, Copy, Debug)]
pub struct PlainColumn<C>(pub C);

impl<C: EntityColumn> Iden for PlainColumn<C> {
    fn quoted(&self) -> Cow<'static, str> {
        self.0.quoted()
    }

    fn unquoted(&self) -> &str {
        self.0.unquoted()
    }
}

impl<C: EntityColumn> IdenStatic for PlainColumn<C> {
    fn as_str(&self) -> &'static str {
        self.0.as_str()
    }
}

impl<C: EntityColumn> Iterable for PlainColumn<C> {
    type Iterator = Map<C::Iterator, fn(C) -> Self>;

    fn iter() -> Self::Iterator {
        C::iter().map(Self)
    }
}

impl<C: EntityColumn> FromStr for PlainColumn<C> {
    type Err = C::Err;

    fn from_str(name: &str) -> Result<Self, C::Err> {
        name.parse().map(Self)
    }
}

impl<C: EntityColumn> ColumnTrait for PlainColumn<C> {
    type EntityName = C::EntityName;

    fn def(&self) -> ColumnDef {
        self.0.def()
    }

    fn select_as(&self, column: Expr) -> Expr {
        match self.0.handling() {
            Handling::Plain { select_as: Some(cast), .. } => column.cast_as(cast),
            _ => self.select_enum_as(column),
        }
    }

    fn save_as(&self, value: Expr) -> Expr {
        match self.0.handling() {
            Handling::Plain { save_as: Some(cast), .. } => value.cast_as(cast),
            _ => self.save_enum_as(value),
        }
    }

    fn save_array_as(&self, value: Expr) -> Expr {
        match self.0.handling() {
            Handling::Plain { save_as: Some(cast), .. } => value.cast_as(format!("{cast}[]")),
            _ => value,
        }
    }
}

/// The column's field, if it is encrypted.
pub fn field_of(column: &impl EntityColumn) -> Option<&'static Field> {
    match column.handling() {
        Handling::Encrypted(field) => Some(field),
        Handling::Plain { .. } => None,
    }
}

/// What the macro below names.
pub mod names {
    pub use std::option::Option::{self, None, Some};

    pub use sea_orm::sea_query::postgres_array::NotU8;
    pub use sea_orm::sea_query::{DynIden, Expr, IntoLikeExpr, SelectStatement, ValueType};
    pub use sea_orm::{ColumnDef, ColumnTrait, Value};

    pub use super::{EntityColumn, PlainColumn, field_of};
    pub use crate::field::glue::qualified;
    pub use crate::field::save_owner;
}
