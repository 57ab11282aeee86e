//! A column that decides a search.

use std::any::{Any, TypeId};
use std::borrow::Cow;

use dbcrypt_core::__private::{EntityColumn, Field, Handling, qualified, site};
use dbcrypt_core::comparing::{Comparing, Datum};
use dbcrypt_core::index::folding::Folding;
use dbcrypt_core::{ColumnName, Secret};
use sea_orm::sea_query::{ArrayType, Expr};
use sea_orm::{DbErr, ModelTrait, QueryResult, Value};

use crate::{SearchError, Searchable};

/// A column that a condition or the order looks at.
#[derive(Clone)]
pub(crate) struct Deciding {
    pub name: ColumnName,
    /// The column in a statement.
    pub sql: Expr,
    pub comparing: Comparing,
    pub handling: Handling,
    pub stored_type: ArrayType,
    pub is_nullable: bool,
}

impl Deciding {
    pub fn of<E: Searchable>(column: E::Column) -> Self {
        Self {
            name: site(column),
            sql: Expr::col(qualified(&column)),
            comparing: column.comparing(),
            handling: column.handling(),
            stored_type: E::Model::get_value_type(column),
            is_nullable: column.definition().is_null(),
        }
    }

    pub fn field(&self) -> Option<&'static Field> {
        if let Handling::Encrypted(field) = self.handling { Some(field) } else { None }
    }

    /// Returns `None` for NULL.
    pub fn read(&self, row: &QueryResult) -> Result<Option<Datum>, DbErr> {
        (self.comparing.read)(row, &self.name.column)
    }

    /// A value from the caller, as the field's type. It is `None` for NULL.
    pub fn datum(&self, value: Value) -> Result<Option<Datum>, SearchError> {
        if !value.is_some() {
            return Ok(None);
        }
        let datum = (self.comparing.from_value)(value);
        datum.map(Some).ok_or_else(|| SearchError::WrongType(self.name.clone()))
    }

    /// Whether SeaORM stores it as text, as it does a `String` and a newtype of one.
    pub fn is_text(&self) -> bool {
        self.stored_type == ArrayType::String
    }

    /// Whether its type is `T`, or wraps `T` and keeps its order.
    pub fn is_of<T: Any>(&self) -> bool {
        let wrapped = [
            TypeId::of::<Secret<T>>(),
            TypeId::of::<Option<Secret<T>>>(),
            TypeId::of::<Secret<Option<T>>>(),
        ];
        [TypeId::of::<T>(), TypeId::of::<Option<T>>()]
            .iter()
            .chain(&wrapped)
            .any(|own| *own == (self.comparing.type_id)())
    }

    pub fn text<'a>(&self, datum: &'a Datum, folding: Folding) -> Cow<'a, str> {
        let borrowed = datum
            .downcast_ref::<String>()
            .or_else(|| datum.downcast_ref::<Option<String>>()?.as_ref());
        match borrowed {
            Some(text) => folding.apply(text),
            None => match (self.comparing.to_value)(datum) {
                Some(Value::String(Some(text))) => folding.apply(&text).into_owned().into(),
                _ => "".into(),
            },
        }
    }
}
