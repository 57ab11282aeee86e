//! Which types a field can have, and the canonical plaintext of each.

use std::str::FromStr;

use sea_orm::prelude::{Decimal, TextUuid, Uuid};
use sea_orm::sea_query::{Nullable, ValueType};
use sea_orm::{ActiveEnum, TryGetableFromJson, Value};

use crate::state::catalog::StoredAs;

/// A type that an `#[encrypted]` field can have.
///
/// Implement it for a type of your own, beside the traits that SeaORM asks of any field
/// (`DeriveValueType` gives those). Structs with `FromJsonQueryResult`, and active enums over
/// strings or integers, need nothing.
///
/// The plaintext is stored data: `from_plaintext` must go on reading whatever was once written.
pub trait Encryptable: Sized {
    /// Whether the column is binary. If not, the plaintext should be UTF-8.
    const BINARY: bool = false;

    /// Whether equal values always have equal plaintexts, which `searchable` depends on.
    const SEARCHABLE: bool = true;

    #[doc(hidden)]
    const IS_UUID: bool = false;

    /// The bytes to encrypt. `None` fails the statement.
    fn into_plaintext(self) -> Option<Vec<u8>>;

    /// The value of decrypted bytes. `None` fails the read.
    fn from_plaintext(plaintext: Vec<u8>) -> Option<Self>;
}

pub(super) fn parse<T: FromStr>(plaintext: &[u8]) -> Option<T> {
    str::from_utf8(plaintext).ok()?.parse().ok()
}

/// Implements [`Encryptable`] from a function to text and a function from bytes.
macro_rules! canonical {
    ($($type:ty),+; searchable: $searchable:expr; |$value:ident| $write:expr; |$plaintext:ident| $read:expr) => {$(
        impl Encryptable for $type {
            const SEARCHABLE: bool = $searchable;

            fn into_plaintext(self) -> Option<Vec<u8>> {
                let $value = self;
                Some($write.into())
            }

            fn from_plaintext($plaintext: Vec<u8>) -> Option<Self> {
                $read
            }
        }
    )+};
}
pub(super) use canonical;

canonical!(String; searchable: true; |text| text; |bytes| String::from_utf8(bytes).ok());
canonical!(i8, i16, i32, i64, u8, u16, u32, u64, char; searchable: true; |value| value.to_string(); |text| parse(&text));
canonical!(f32, f64; searchable: false; |number| format!("{number:?}"); |text| parse(&text));

// All three databases take these digits back as a boolean, after `dbcrypt decrypt`.
canonical!(bool; searchable: true; |flag| if flag { "1" } else { "0" }; |text| match &text[..] {
    b"1" | b"t" | b"true" => Some(true),
    b"0" | b"f" | b"false" => Some(false),
    _ => None,
});

canonical!(Decimal; searchable: false; |number| number.to_string(); |text| parse(&text));

canonical!(serde_json::Value; searchable: false; |json| json.to_string(); |text| serde_json::from_slice(&text).ok());

canonical!(TextUuid; searchable: true; |uuid| uuid.0.to_string(); |text| parse(&text).map(TextUuid));

impl Encryptable for Vec<u8> {
    const BINARY: bool = true;

    fn into_plaintext(self) -> Option<Vec<u8>> {
        Some(self)
    }

    fn from_plaintext(plaintext: Vec<u8>) -> Option<Self> {
        Some(plaintext)
    }
}

impl Encryptable for Uuid {
    const IS_UUID: bool = true;

    fn into_plaintext(self) -> Option<Vec<u8>> {
        Some(self.to_string().into())
    }

    /// Also takes the 16 bytes that SQLite and MySQL hold before a column is encrypted.
    fn from_plaintext(plaintext: Vec<u8>) -> Option<Self> {
        Self::from_slice(&plaintext).ok().or_else(|| parse(&plaintext))
    }
}

/// Every supported type. `Via` keeps the blanket implementations apart.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an encrypted field",
    label = "unsupported type",
    note = "implement `dbcrypt::Encryptable` for a type of your own, or derive `FromJsonQueryResult` to store it as JSON"
)]
pub trait FieldType<Via>: ValueType + Into<Value> {
    const STORED_AS: StoredAs;
    const SEARCHABLE: bool;

    fn encode(value: Value) -> Option<Vec<u8>>;
    fn decode(plaintext: Vec<u8>) -> Option<Self>;

    /// What NULL reads as.
    fn none() -> Option<Self> {
        None
    }
}

pub enum Direct {}
pub enum Json {}
pub enum Enum {}
pub struct Optional<Via>(Via);

const fn stored_as<T: Encryptable>() -> StoredAs {
    match (T::BINARY, T::IS_UUID) {
        (true, _) => StoredAs::Binary,
        (_, true) => StoredAs::Uuid,
        _ => StoredAs::Text,
    }
}

/// A filter may spell its value as another type than the field has: `5` for an `i64`, or a string
/// for a `Uuid`.
fn convert<T: ValueType + Encryptable>(value: Value) -> Option<T> {
    let text = match value {
        value if value.array_type() == T::array_type() => {
            return <T as ValueType>::try_from(value).ok();
        }
        Value::String(Some(text)) => text,
        Value::TinyInt(Some(number)) => number.to_string(),
        Value::SmallInt(Some(number)) => number.to_string(),
        Value::Int(Some(number)) => number.to_string(),
        Value::BigInt(Some(number)) => number.to_string(),
        Value::TinyUnsigned(Some(number)) => number.to_string(),
        Value::SmallUnsigned(Some(number)) => number.to_string(),
        Value::Unsigned(Some(number)) => number.to_string(),
        Value::BigUnsigned(Some(number)) => number.to_string(),
        value => return <T as ValueType>::try_from(value).ok(),
    };
    T::from_plaintext(text.into())
}

#[diagnostic::do_not_recommend]
impl<T: Encryptable + ValueType + Into<Value>> FieldType<Direct> for T {
    const STORED_AS: StoredAs = stored_as::<T>();
    const SEARCHABLE: bool = <T as Encryptable>::SEARCHABLE;

    fn encode(value: Value) -> Option<Vec<u8>> {
        convert::<T>(value)?.into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::from_plaintext(plaintext)
    }
}

#[diagnostic::do_not_recommend]
impl<T: TryGetableFromJson + ValueType + Into<Value>> FieldType<Json> for T {
    const STORED_AS: StoredAs = StoredAs::Text;
    const SEARCHABLE: bool = false;

    fn encode(value: Value) -> Option<Vec<u8>> {
        <serde_json::Value as ValueType>::try_from(value).ok()?.into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        serde_json::from_slice(&plaintext).ok()
    }
}

#[diagnostic::do_not_recommend]
impl<T: ActiveEnum<Value: Encryptable> + ValueType + Into<Value>> FieldType<Enum> for T {
    const STORED_AS: StoredAs = stored_as::<T::Value>();
    const SEARCHABLE: bool = true;

    fn encode(value: Value) -> Option<Vec<u8>> {
        <T as ValueType>::try_from(value).ok()?.into_value().into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::try_from_value(&T::Value::from_plaintext(plaintext)?).ok()
    }
}

#[diagnostic::do_not_recommend]
impl<T: FieldType<Via> + Nullable, Via> FieldType<Optional<Via>> for Option<T> {
    const STORED_AS: StoredAs = T::STORED_AS;
    const SEARCHABLE: bool = T::SEARCHABLE;

    fn encode(value: Value) -> Option<Vec<u8>> {
        T::encode(value)
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::decode(plaintext).map(Some)
    }

    fn none() -> Option<Self> {
        Some(None)
    }
}
