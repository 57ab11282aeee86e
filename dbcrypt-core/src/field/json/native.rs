//! The JSON that `into_json` makes of a value in a column of its own type.

use chrono::{DateTime, NaiveDateTime, Utc};
use sea_orm::{DbBackend, Value};
use serde_json::{Value as Json, json};

use crate::field::{Encryptable, values};

/// SQLite has no types for JSON, times or decimals, and gives them as it stores them. MySQL has
/// none for booleans.
pub(super) fn to_json(value: Value, backend: DbBackend) -> Option<Json> {
    use Value::*;
    let is_from_sqlite = backend == DbBackend::Sqlite;
    let plaintext = || values::to_plaintext(value.clone());
    let text = || std::string::String::from_utf8(plaintext()?).ok();
    let (variant, content) = values::serde_form(&value).unwrap_or_default();
    Some(match &value {
        Bool(flag) if backend == DbBackend::MySql => flag.map(u8::from).into(),
        Bool(_) | Bytes(_) | Float(_) | Double(_) => content,
        TinyInt(_) | SmallInt(_) | Int(_) | BigInt(_) => content,
        TinyUnsigned(_) | SmallUnsigned(_) | Unsigned(_) | BigUnsigned(_) => content,
        Array(_, elements) => {
            let elements = elements.iter().flat_map(|elements| elements.iter().cloned());
            elements.map(|element| to_json(element, backend)).collect::<Option<_>>()?
        }
        _ if variant == "Vector" => content,
        _ if is_from_sqlite && variant.ends_with("Decimal") => text()?.parse::<f64>().ok()?.into(),
        _ if is_from_sqlite => text()?.into(),
        Json(_) => content,
        ChronoDateTime(_) | TimeDateTime(_) => json!(NaiveDateTime::from_plaintext(plaintext()?)?),
        ChronoDateTimeUtc(_)
        | ChronoDateTimeLocal(_)
        | ChronoDateTimeWithTimeZone(_)
        | TimeDateTimeWithTimeZone(_) => json!(DateTime::<Utc>::from_plaintext(plaintext()?)?),
        _ => text()?.into(),
    })
}
