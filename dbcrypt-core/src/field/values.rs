//! The canonical plaintext of a SeaORM `Value`, for the types that are known only by theirs.
//!
//! Some variants exist only under a feature that the application picks. This crate cannot name
//! those, so it reaches them through their serde form.

use std::mem::discriminant;

use sea_orm::Value;
use sea_orm::sea_query::{Enum, OptionEnum};
use serde_json::{Value as Json, json};

use super::types::{Encryptable, parse};
use super::{arrays, write::is_null};
use crate::state::catalog::StoredAs;

/// Variants whose serde form is the text that their database prints.
const TEXT_VARIANTS: [&str; 3] = ["BigDecimal", "IpNetwork", "MacAddress"];

macro_rules! encryptable_variants {
    ($($variant:ident),+) => {
        /// Returns `None` for NULL, and for a variant that has no canonical text.
        pub(super) fn to_plaintext(value: Value) -> Option<Vec<u8>> {
            match value {
                $(Value::$variant(inner) => inner?.into_plaintext(),)+
                Value::Json(inner) => inner?.into_plaintext(),
                Value::Enum(OptionEnum::Some(inner)) => Some(inner.value.into_owned().into()),
                Value::Array(_, elements) => arrays::to_literal(*elements?),
                other => optional_to_text(&other).map(Into::into),
            }
        }

        /// Reads a plaintext as the variant that `null` is of.
        pub(super) fn from_plaintext(null: &Value, plaintext: Vec<u8>) -> Option<Value> {
            Some(match null {
                $(Value::$variant(_) => Value::$variant(Some(Encryptable::from_plaintext(plaintext)?)),)+
                Value::Json(_) => Json::from_plaintext(plaintext)?.into(),
                Value::Enum(OptionEnum::None(type_name)) => {
                    let value = String::from_utf8(plaintext).ok()?.into();
                    Value::Enum(OptionEnum::Some(Box::new(Enum { type_name: type_name.clone(), value })))
                }
                Value::Array(kind, _) => {
                    let elements = arrays::from_literal(&element_null(kind)?, &plaintext)?;
                    Value::Array(kind.clone(), Some(Box::new(elements)))
                }
                other => optional_from_text(other, str::from_utf8(&plaintext).ok()?)?,
            })
        }
    };
}

encryptable_variants!(
    Bool,
    TinyInt,
    SmallInt,
    Int,
    BigInt,
    TinyUnsigned,
    SmallUnsigned,
    Unsigned,
    BigUnsigned,
    Float,
    Double,
    String,
    Char,
    Bytes,
    Uuid,
    Decimal,
    ChronoDate,
    ChronoTime,
    ChronoDateTime,
    ChronoDateTimeUtc,
    ChronoDateTimeLocal,
    ChronoDateTimeWithTimeZone,
    TimeDate,
    TimeTime,
    TimeDateTime,
    TimeDateTimeWithTimeZone
);

/// The value as the variant that `null` is of. A filter may spell it as another.
pub(super) fn convert(null: &Value, value: Value) -> Option<Value> {
    match discriminant(null) == discriminant(&value) {
        true => Some(value),
        false => from_plaintext(null, to_plaintext(value)?),
    }
}

pub(super) fn stored_as(null: &Value) -> StoredAs {
    match null {
        Value::Bytes(_) => StoredAs::Binary,
        Value::Uuid(_) => StoredAs::Uuid,
        _ => StoredAs::Text,
    }
}

/// Whether equal values of this variant have equal plaintexts, here and as a database prints them.
pub(super) fn has_one_spelling(null: &Value) -> bool {
    use Value::*;
    matches!(null, Bool(_) | String(_) | Char(_) | Enum(_) | Bytes(_) | Uuid(_))
        || matches!(
            null,
            TinyInt(_) | SmallInt(_) | Int(_) | BigInt(_) | ChronoDate(_) | TimeDate(_)
        )
        || matches!(null, TinyUnsigned(_) | SmallUnsigned(_) | Unsigned(_) | BigUnsigned(_))
        || serde_form(null).is_some_and(|(variant, _)| variant == "IpNetwork")
}

/// Whether it is an array or a vector.
pub(super) fn is_list(value: &Value) -> bool {
    value.is_array() || serde_form(value).is_some_and(|(variant, _)| variant == "Vector")
}

/// The variant's name, and its content.
pub(super) fn serde_form(value: &Value) -> Option<(String, Json)> {
    let Json::Object(tagged) = serde_json::to_value(value).ok()? else { return None };
    tagged.into_iter().next()
}

pub(super) fn element_null(kind: &sea_orm::sea_query::ArrayType) -> Option<Value> {
    let tagged = match serde_json::to_value(kind).ok()? {
        Json::String(variant) => json!({ variant: null }),
        named => json!({ "Enum": { "None": named.get("Enum")? } }),
    };
    serde_json::from_value(tagged).ok().filter(is_null)
}

fn optional_to_text(value: &Value) -> Option<String> {
    match serde_form(value)? {
        (variant, Json::String(text)) if TEXT_VARIANTS.contains(&&*variant) => Some(text),
        (variant, numbers) if variant == "Vector" => {
            let numbers: Vec<f32> = serde_json::from_value(numbers).ok()?;
            let texts: Vec<_> = numbers.iter().map(|number| format!("{number:?}")).collect();
            Some(format!("[{}]", texts.join(",")))
        }
        _ => None,
    }
}

fn optional_from_text(null: &Value, text: &str) -> Option<Value> {
    let (variant, _) = serde_form(null)?;
    let content: Json = match &*variant {
        "Vector" => {
            let list = text.strip_prefix('[')?.strip_suffix(']')?;
            let numbers = list.split_terminator(',').map(|number| parse(number.trim().as_bytes()));
            numbers.collect::<Option<Vec<f32>>>()?.into()
        }
        variant if TEXT_VARIANTS.contains(&variant) => text.into(),
        _ => return None,
    };
    serde_json::from_value(json!({ variant: content })).ok()
}
