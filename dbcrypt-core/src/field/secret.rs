//! A field type that never prints its content.

use std::fmt;

use sea_orm::sea_query::{ArrayType, Nullable, ValueType, ValueTypeErr};
use sea_orm::{ActiveValue, ColumnType, IntoActiveValue, Value};
use serde::{Deserialize, Serialize};

use super::field_type::{Dedicated, FieldType};
use super::glue::Redacted;
use crate::state::catalog::StoredAs;

/// Wraps an encrypted field's value so that `Debug` shows `<redacted>` wherever it goes, including
/// `ActiveModelEx` and your own structs. It has no `Display`.
///
/// It is stored exactly as `T` is, and serde sees through it, so that JSON round trips lose nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secret<T>(T);

impl<T> Secret<T> {
    /// Wraps a value.
    pub const fn new(value: T) -> Self {
        Self(value)
    }

    /// Borrows the value.
    pub const fn expose(&self) -> &T {
        &self.0
    }

    /// Unwraps the value.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> fmt::Debug for Secret<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Redacted.fmt(f)
    }
}

impl<T> From<T> for Secret<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

impl From<&str> for Secret<String> {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl<T: Into<Value>> From<Secret<T>> for Value {
    fn from(secret: Secret<T>) -> Self {
        secret.0.into()
    }
}

impl<T: Into<Value>> IntoActiveValue<Self> for Secret<T> {
    fn into_active_value(self) -> ActiveValue<Self> {
        ActiveValue::Set(self)
    }
}

impl<T: Nullable> Nullable for Secret<T> {
    fn null() -> Value {
        T::null()
    }
}

impl<T: ValueType> ValueType for Secret<T> {
    fn try_from(value: Value) -> Result<Self, ValueTypeErr> {
        T::try_from(value).map(Self)
    }

    fn type_name() -> String {
        format!("Secret<{}>", T::type_name())
    }

    fn array_type() -> ArrayType {
        T::array_type()
    }

    fn column_type() -> ColumnType {
        T::column_type()
    }
}

pub struct Wrapped<Via>(Via);

#[diagnostic::do_not_recommend]
impl<T: FieldType<Via, Dedicated>, Via> FieldType<Wrapped<Via>, Dedicated> for Secret<T> {
    const SEARCHABLE: bool = T::SEARCHABLE;

    fn stored_as() -> StoredAs {
        T::stored_as()
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        T::encode(value)
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::decode(plaintext).map(Self)
    }

    fn none() -> Option<Self> {
        T::none().map(Self)
    }
}
