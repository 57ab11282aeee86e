//! The plaintext of one column, for queries that do not return the model.

use std::fmt;
use std::ops::Deref;

use sea_orm::prelude::{Decimal, Uuid};
use sea_orm::{
    ActiveValue, ColIdx, DbErr, IntoActiveValue, QueryResult, TryGetError, TryGetable, Value,
};

use super::Marker;
use super::glue::Redacted;
use super::place::Place;

/// The plaintext of one column, in a partial model, a `FromQueryResult` struct or a tuple.
///
/// Each entity names these in its `decrypted` module: `user::decrypted::Email` decrypts
/// `user::Column::Email`. It dereferences to the field's type, and `Debug` is redacted.
pub struct Decrypted<M: Marker>(M::Value);

impl<M: Marker> Decrypted<M> {
    /// Unwraps the value.
    pub fn into_inner(self) -> M::Value {
        self.0
    }
}

impl<M: Marker> TryGetable for Decrypted<M> {
    fn try_get_by<I: ColIdx>(row: &QueryResult, index: I) -> Result<Self, TryGetError> {
        let typed = M::typed();
        let prefix = || {
            let alias = match index.as_usize() {
                Some(position) => row.column_names().into_iter().nth(*position)?,
                None => index.as_str()?.into(),
            };
            Some(typed.field.prefix_in(&alias).to_owned())
        };
        let owner = typed.field.owner_in(row, |owner| Some(format!("{}{owner}", prefix()?)));
        let place = Place { row, prefix: &|| prefix().unwrap_or_default() };
        let value =
            typed.field.open((typed.field.cell(row, index)?, place), owner.as_ref(), typed.decode);
        let value = value.map_err(DbErr::from)?.or_else(typed.none);
        value.map(Self).ok_or_else(|| TryGetError::Null(typed.field.name().to_string()))
    }
}

impl<M: Marker> Deref for Decrypted<M> {
    type Target = M::Value;

    fn deref(&self) -> &M::Value {
        &self.0
    }
}

impl<M: Marker<Value: Clone>> Clone for Decrypted<M> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<M: Marker<Value: PartialEq>> PartialEq for Decrypted<M> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// Compares with plain values, wherever the field's type does. The other direction would give `bool` and
/// the integers a second `PartialEq`, which breaks type inference in unrelated code.
macro_rules! compare_with {
    ($([$($generics:tt)*] $plain:ty),+) => {$(
        impl<$($generics)* M: Marker<Value: PartialEq<$plain>>> PartialEq<$plain> for Decrypted<M> {
            fn eq(&self, other: &$plain) -> bool {
                self.0 == *other
            }
        }
    )+};
}

compare_with!(
    [] str, ['a,] &'a str, [] String, [] bool, [] char, [] f32, [] f64,
    [] i8, [] i16, [] i32, [] i64, [] u8, [] u16, [] u32, [] u64,
    [T,] Option<T>, [T,] Vec<T>, ['a, T,] &'a [T], [T, const N: usize,] [T; N], [T,] super::Secret<T>,
    [] Uuid, [] Decimal, [] serde_json::Value,
    [] chrono::NaiveDate, [] chrono::NaiveTime, [] chrono::NaiveDateTime, [Z: chrono::TimeZone,] chrono::DateTime<Z>,
    [] time::Date, [] time::Time, [] time::PrimitiveDateTime, [] time::OffsetDateTime
);

impl<M: Marker<Value: Eq>> Eq for Decrypted<M> {}

impl<M: Marker<Value: serde::Serialize>> serde::Serialize for Decrypted<M> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<M: Marker> fmt::Debug for Decrypted<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Redacted.fmt(f)
    }
}

impl<'de, M: Marker<Value: serde::Deserialize<'de>>> serde::Deserialize<'de> for Decrypted<M> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        M::Value::deserialize(deserializer).map(Self)
    }
}

impl<M: Marker<Value: IntoActiveValue<T>>, T: Into<Value>> IntoActiveValue<T> for Decrypted<M> {
    fn into_active_value(self) -> ActiveValue<T> {
        self.0.into_active_value()
    }
}
