//! What a column's plaintexts are, as far as the database has a record of it.

use chrono::{DateTime, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime};
use dbcrypt_core::database::{Class, Column};
use dbcrypt_core::state::catalog::StoredAs;
use dbcrypt_core::{Encryptable, lowercase};
use sea_orm::prelude::Uuid;

use super::Subject;
use super::columns::EncryptedColumn;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PlainType {
    Text,
    Char,
    Bytes,
    Bool,
    /// With its largest value.
    Integer(u64),
    /// A float or a decimal.
    Number,
    Date,
    Time,
    DateTime,
    DateTimeWithZone,
    Uuid,
    Json,
    /// An enum, an array or a type of the application's own, or a type that nothing has recorded.
    Other,
}

/// The plaintexts of one encrypted column.
#[derive(Clone, Copy)]
pub(crate) struct Plaintexts {
    pub plain_type: PlainType,
    is_lowercase: bool,
}

impl Plaintexts {
    pub fn of(subject: &Subject<'_>, own: &EncryptedColumn) -> Self {
        let declared = own.names().find_map(|name| subject.declarations.get(name));
        let [rust, former] = declared
            .map_or([None; 2], |own| [&own.rust_type, &own.former_type].map(Option::as_deref));
        let plain_type = match (rust.map(PlainType::of_rust), own.entry.stored_as, former) {
            (Some(known), ..) if known != PlainType::Other => known,
            (_, Some(StoredAs::Uuid), _) => PlainType::Uuid,
            (None, Some(StoredAs::Binary), _) => PlainType::Bytes,
            (None, _, Some(former)) => PlainType::of_sql(former),
            // No program has declared it, so it holds what it held before `encrypt`.
            (None, None, None) => PlainType::of_column(&own.column),
            _ => PlainType::Other,
        };
        Self { plain_type, is_lowercase: declared.is_some_and(|own| own.lowercase) }
    }

    /// The bytes that the application would encrypt for a value that a person has typed.
    pub fn parse(self, text: &str) -> Option<Vec<u8>> {
        let plaintext = self.plain_type.parse(text)?;
        Some(lowercase::folded(&plaintext).filter(|_| self.is_lowercase).unwrap_or(plaintext))
    }
}

impl PlainType {
    /// From a type's name as `std::any::type_name` gives it.
    fn of_rust(mut name: &str) -> Self {
        while let Some((outer, inner)) = name.split_once('<')
            && (outer == "core::option::Option"
                || outer.starts_with("dbcrypt_core::") && outer.ends_with("::Secret"))
        {
            name = inner.strip_suffix('>').unwrap_or(inner);
        }
        // The modules in between are private, and may change.
        let path = name.split('<').next().unwrap_or(name);
        let (root, last) =
            (path.split("::").next().unwrap_or(path), path.rsplit("::").next().unwrap_or(path));
        match (root, last) {
            ("alloc", "String") => Self::Text,
            _ if name == "alloc::vec::Vec<u8>" => Self::Bytes,
            ("char", _) => Self::Char,
            ("bool", _) => Self::Bool,
            ("i8" | "i16" | "i32" | "i64" | "u8" | "u16" | "u32" | "u64", _) => {
                Self::integer(root[1..].parse().unwrap_or(8), root.starts_with('u'))
            }
            ("f32" | "f64", _) | ("rust_decimal", "Decimal") | ("bigdecimal", "BigDecimal") => {
                Self::Number
            }
            ("chrono", "NaiveDate") | ("time", "Date") => Self::Date,
            ("chrono", "NaiveTime") | ("time", "Time") => Self::Time,
            ("chrono", "NaiveDateTime") | ("time", "PrimitiveDateTime" | "PlainDateTime") => {
                Self::DateTime
            }
            ("chrono", "DateTime") | ("time", "OffsetDateTime") => Self::DateTimeWithZone,
            ("uuid", "Uuid" | "Hyphenated") | ("sea_orm", "TextUuid") => Self::Uuid,
            ("serde_json", "Value") => Self::Json,
            _ => Self::Other,
        }
    }

    fn integer(bits: u32, is_unsigned: bool) -> Self {
        Self::Integer(u64::MAX >> (64 - bits + u32::from(!is_unsigned)))
    }

    /// From a column's type, as a server or SeaORM's schema for SQLite names it.
    fn of_sql(declared: &str) -> Self {
        let declared = declared.to_lowercase();
        let integer = |bits| Self::integer(bits, declared.contains("unsigned"));
        let has_zone = declared.contains("with time zone") || declared.contains("with_timezone");
        match declared.split(['(', ' ', '_']).next().unwrap_or_default() {
            _ if declared.ends_with("[]") => Self::Other,
            _ if declared == "tinyint(1)" => Self::Bool,
            "boolean" | "bool" => Self::Bool,
            "tinyint" => integer(8),
            "smallint" => integer(16),
            "mediumint" => integer(24),
            "integer" | "int" => integer(32),
            "bigint" => integer(64),
            "real" | "float" | "double" | "numeric" | "decimal" => Self::Number,
            "date" => Self::Date,
            "time" if !has_zone => Self::Time,
            "timestamp" if has_zone => Self::DateTimeWithZone,
            "timestamp" | "datetime" => Self::DateTime,
            "uuid" => Self::Uuid,
            "json" | "jsonb" => Self::Json,
            "text" | "character" | "char" | "varchar" | "clob" | "citext" => Self::Text,
            "blob" | "bytea" | "binary" | "varbinary" => Self::Bytes,
            _ => Self::Other,
        }
    }

    pub fn of_column(column: &Column) -> Self {
        match (Self::of_sql(&column.declared), column.class) {
            // This is how SeaORM stores a UUID on MySQL.
            _ if column.declared == "binary(16)" => Self::Uuid,
            (Self::Other, Class::Binary) => Self::Bytes,
            (Self::Other, _) if column.is_text() => Self::Text,
            (plain_type, _) => plain_type,
        }
    }

    /// The canonical plaintext of a value that a person has typed. Bytes may be typed as `\x` and hex.
    pub fn parse(self, text: &str) -> Option<Vec<u8>> {
        fn respelled<T: Encryptable>(text: &str) -> Option<Vec<u8>> {
            T::from_plaintext(text.into())?.into_plaintext()
        }
        match self {
            Self::Text | Self::Other => Some(text.into()),
            Self::Bytes => {
                text.strip_prefix(r"\x").map_or(Some(text.into()), |hex| hex::decode(hex).ok())
            }
            Self::Char => respelled::<char>(text),
            Self::Bool => respelled::<bool>(text),
            Self::Integer(_) => respelled::<i64>(text).or_else(|| respelled::<u64>(text)),
            Self::Number => text.parse::<f64>().ok().map(|_| text.into()),
            Self::Date => respelled::<NaiveDate>(text),
            Self::Time => respelled::<NaiveTime>(text),
            Self::DateTime => respelled::<NaiveDateTime>(text),
            Self::DateTimeWithZone => respelled::<DateTime<FixedOffset>>(text),
            Self::Uuid => Uuid::try_parse(text).ok()?.into_plaintext(),
            Self::Json => respelled::<serde_json::Value>(text),
        }
    }

    /// As it follows "is not".
    pub fn noun(self) -> &'static str {
        match self {
            Self::Text | Self::Other => "text",
            Self::Char => "one character",
            Self::Bytes => r"text, or \x and hex digits",
            Self::Bool => "true or false",
            Self::Integer(_) => "an integer of its range",
            Self::Number => "a number",
            Self::Date => "a date, such as 2024-02-29",
            Self::Time => "a time, such as 23:59:58",
            Self::DateTime | Self::DateTimeWithZone => {
                "a date and time, such as 2024-02-29T23:59:58"
            }
            Self::Uuid => "a UUID",
            Self::Json => "JSON",
        }
    }
}
