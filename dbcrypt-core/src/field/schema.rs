//! The column type that a schema generated from the entity gets.

use sea_orm::ColumnType;
use sea_orm::sea_query::StringLen;

use super::Field;
use crate::cipher::format::Storage;

/// MySQL indexes at most 768 characters. A composite key has to leave room for its other columns.
const INDEXED_WIDTH: u32 = 768;
const COMPOSITE_WIDTH: u32 = 512;

/// `longtext` on MySQL, whose `text` ends at 64 KiB. To the others, the length is a comment.
const LONG_TEXT: &str = "text /*!(4294967295)*/";

impl Field {
    pub(super) fn column_type(&self) -> ColumnType {
        let spec = &self.spec;
        let declared = (spec.declared_type)().unwrap_or_else(self.plain_type);
        let width = (spec.unique_key.then_some(COMPOSITE_WIDTH))
            .or((spec.unique || spec.indexed).then_some(INDEXED_WIDTH))
            .map(StringLen::N);
        match (self.storage(), width, declared) {
            (_, None, ColumnType::Custom(name)) if is_unbounded(&name.to_string()) => {
                ColumnType::Custom(name)
            }
            (Storage::Text, Some(width), _) => ColumnType::String(width),
            (Storage::Binary, Some(width), _) => ColumnType::VarBinary(width),
            (Storage::Binary, None, _) => ColumnType::Blob,
            (Storage::Text, None, declared) if may_outgrow_text(&declared) => {
                ColumnType::custom(LONG_TEXT)
            }
            (Storage::Text, None, _) => ColumnType::Text,
        }
    }
}

/// Whether a custom type is one like `longblob`, and not one like `inet` that describes the plaintext.
fn is_unbounded(name: &str) -> bool {
    let name = name.to_lowercase();
    ["text", "blob", "bytea"].iter().any(|word| name.contains(word))
}

fn may_outgrow_text(plain: &ColumnType) -> bool {
    match plain {
        // Four bytes a character, and a third more for base64.
        ColumnType::String(StringLen::N(characters)) => *characters > 12_000,
        ColumnType::String(StringLen::Max)
        | ColumnType::Text
        | ColumnType::Json
        | ColumnType::JsonBinary => true,
        _ => false,
    }
}
