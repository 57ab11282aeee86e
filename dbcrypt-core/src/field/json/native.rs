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
        TimeTime(_) | TimeDateTime(_) | TimeDateTimeWithTimeZone(_) if is_from_sqlite => {
            as_sqlite_has_time(&text()?, matches!(value, TimeDateTimeWithTimeZone(_))).into()
        }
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

/// The driver stores the `time` crate's values with no zeros at the end of a fraction. One without
/// a zone always has a fraction, and UTC is `Z`.
fn as_sqlite_has_time(canonical: &str, has_zone: bool) -> String {
    let zone_start =
        if has_zone { canonical.len().saturating_sub("+00:00".len()) } else { canonical.len() };
    let (moment, zone) = canonical.split_at(zone_start);
    let zone = if zone == "+00:00" { "Z" } else { zone };
    match moment.contains('.') {
        true => format!("{}{zone}", moment.trim_end_matches('0')),
        false => format!("{moment}{}{zone}", if has_zone { "" } else { ".0" }),
    }
}
