//! Rows as JSON, with their encrypted columns decrypted.

mod native;
mod selection;

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use sea_orm::{
    DbBackend, DbErr, EntityName, EntityTrait, FromQueryResult, JsonValue, QueryResult, Value,
};

pub use selection::{AsSelected, IntoDecryptedJson};

use super::glue::{self, Redacted};
use super::place::Place;
use super::{Field, registry, values};

/// A row as `into_json` gives it, with the encrypted columns of `E` decrypted. Use it as
/// `.into_model::<DecryptedJson<user::Entity>>()`. Columns must keep their names.
///
/// Without `E`, it is a row of [`into_decrypted_json`](IntoDecryptedJson::into_decrypted_json).
pub struct DecryptedJson<E = AsSelected>(JsonValue, PhantomData<fn() -> E>);

impl<E> DecryptedJson<E> {
    /// Unwraps the JSON object.
    pub fn into_inner(self) -> JsonValue {
        self.0
    }
}

impl<E: EntityTrait> FromQueryResult for DecryptedJson<E> {
    fn from_query_result(row: &QueryResult, prefix: &str) -> Result<Self, DbErr> {
        let mut json = JsonValue::from_query_result(row, prefix)?;
        let entity = E::default();
        let selected = row.column_names();
        for field in registry::fields() {
            let name = field.name();
            let column = format!("{prefix}{}", name.column);
            let is_ours = name.table == entity.table_name()
                && name.schema.as_deref() == EntityName::schema_name(&entity);
            if is_ours
                && selected.contains(&column)
                && let Some(object) = json.as_object_mut()
            {
                let owner = field.owner_in(row, |owner| Some(format!("{prefix}{owner}")));
                let found =
                    (field.cell(row, column.as_str())?, Place { row, prefix: &|| prefix.into() });
                let value = field.open(found, owner.as_ref(), field.decode)?;
                object.insert(
                    name.column.clone(),
                    value.map_or(JsonValue::Null, |value| to_json(field, value)),
                );
            }
        }
        Ok(Self(json, PhantomData))
    }

    fn from_query_result_optional(row: &QueryResult, prefix: &str) -> Result<Option<Self>, DbErr> {
        glue::joined(Self::from_query_result(row, prefix))
    }
}

fn to_json(field: &Field, value: Value) -> JsonValue {
    match value {
        Value::Bytes(bytes) => bytes.into(),
        Value::Json(json) => json.map_or(JsonValue::Null, |json| *json),
        Value::Bool(flag) => flag.into(),
        Value::String(text) => text.into(),
        Value::TinyInt(_)
        | Value::SmallInt(_)
        | Value::Int(_)
        | Value::BigInt(_)
        | Value::TinyUnsigned(_)
        | Value::SmallUnsigned(_)
        | Value::Unsigned(_)
        | Value::BigUnsigned(_)
        | Value::Float(_)
        | Value::Double(_) => sea_orm::sea_query::sea_value_to_json_value(&value),
        // Serde reads dates back only with the `T`.
        Value::ChronoDateTime(at) => serde_json::to_value(at).unwrap_or_default(),
        list if values::is_list(&list) => {
            native::to_json(list, DbBackend::Postgres).unwrap_or_default()
        }
        other => {
            (field.encode)(other).map(|text| String::from_utf8_lossy(&text).into_owned()).into()
        }
    }
}

impl<E> Deref for DecryptedJson<E> {
    type Target = JsonValue;

    fn deref(&self) -> &JsonValue {
        &self.0
    }
}

impl<E> serde::Serialize for DecryptedJson<E> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(serializer)
    }
}

impl<E> fmt::Debug for DecryptedJson<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Redacted.fmt(f)
    }
}

impl<E> PartialEq<JsonValue> for DecryptedJson<E> {
    fn eq(&self, other: &JsonValue) -> bool {
        self.0 == *other
    }
}
