//! One cell, as a person reads it.

use dbcrypt_core::database::Cell;
use sea_orm::prelude::Uuid;

use crate::FaultCause;
use crate::plan::plain_type::PlainType;

/// It has no `Debug`, since it holds plaintext.
pub enum Shown {
    /// SQL's NULL.
    Null,
    /// Any other value. Bytes are `\x` and hex.
    Text(String),
    /// A number, a boolean or a document, as valid JSON.
    Json(String),
    /// Its owner was erased.
    Erased,
    /// It does not decrypt, or may not be read in this row.
    Unreadable(FaultCause),
}

impl Shown {
    pub(super) fn of(cell: &Cell, plain_type: PlainType) -> Self {
        let Some(bytes) = cell.bytes() else { return Self::Null };
        if let (PlainType::Uuid, Ok(uuid)) = (plain_type, Uuid::from_slice(&bytes)) {
            return Self::Text(uuid.to_string());
        }
        let is_binary = plain_type == PlainType::Bytes && matches!(cell, Cell::Bytes(_));
        let Some(text) = str::from_utf8(&bytes).ok().filter(|_| !is_binary) else {
            return Self::Text(format!("\\x{}", hex::encode(&bytes)));
        };
        let is_json = || serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
        match (plain_type, cell) {
            (PlainType::Bool, _) if let Some(digit) = plain_type.parse(text) => {
                Self::Json((digit == b"1").to_string())
            }
            (PlainType::Integer(_) | PlainType::Number | PlainType::Json, _)
            | (_, Cell::Int(_) | Cell::Real(_))
                if is_json() =>
            {
                Self::Json(text.into())
            }
            _ => Self::Text(text.into()),
        }
    }
}
