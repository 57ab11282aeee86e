//! Which types a field can have, and how each comes by its plaintext.

use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use sea_orm::sea_query::postgres_array::NotU8;
use sea_orm::sea_query::{Nullable, ValueType};
use sea_orm::{ActiveEnum, TryGetableFromJson, Value};

use super::{Encryptable, arrays, values};
use crate::state::catalog::StoredAs;

/// The tier of the types that have a plaintext of their own.
#[derive(Clone, Copy)]
pub struct Dedicated;

/// The tier of all others, which are encrypted as their SeaORM `Value`.
#[derive(Clone, Copy)]
pub struct ByValue;

/// `TierOf::<T, _>::TIER` is the inherent constant where its bounds hold, and else the trait's. A
/// type may be in both tiers, and what it has stored depends on the first one winning.
#[doc(hidden)]
pub struct TierOf<T, Via>(PhantomData<(T, Via)>);

impl<T: FieldType<Via, Dedicated>, Via> TierOf<T, Via> {
    pub const TIER: Dedicated = Dedicated;
}

#[doc(hidden)]
pub trait OtherTier {
    const TIER: ByValue = ByValue;
}

impl<T> OtherTier for TierOf<T, ()> {}

/// Every supported type. `Via` keeps the blanket implementations apart.
#[doc(hidden)]
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an encrypted field",
    label = "unsupported type",
    note = "derive `DeriveValueType` or `FromJsonQueryResult` for it, or implement `Nullable` or `dbcrypt::Encryptable`"
)]
pub trait FieldType<Via, Tier>: ValueType + Into<Value> {
    /// `false` if the compiler can tell that it cannot be.
    const SEARCHABLE: bool;

    /// The rest of that question.
    fn has_one_spelling() -> bool {
        true
    }

    fn stored_as() -> StoredAs;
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
pub enum Array {}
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
impl<T: Encryptable + ValueType + Into<Value>> FieldType<Direct, Dedicated> for T {
    const SEARCHABLE: bool = <T as Encryptable>::SEARCHABLE;

    fn stored_as() -> StoredAs {
        stored_as::<T>()
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        convert::<T>(value)?.into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::from_plaintext(plaintext)
    }
}

#[diagnostic::do_not_recommend]
impl<T: TryGetableFromJson + ValueType + Into<Value>> FieldType<Json, Dedicated> for T {
    const SEARCHABLE: bool = false;

    fn stored_as() -> StoredAs {
        StoredAs::Text
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        <serde_json::Value as ValueType>::try_from(value).ok()?.into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        serde_json::from_slice(&plaintext).ok()
    }
}

#[diagnostic::do_not_recommend]
impl<T: ActiveEnum<Value: Encryptable> + ValueType + Into<Value>> FieldType<Enum, Dedicated> for T {
    const SEARCHABLE: bool = true;

    fn stored_as() -> StoredAs {
        stored_as::<T::Value>()
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        <T as ValueType>::try_from(value).ok()?.into_value().into_plaintext()
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        T::try_from_value(&T::Value::from_plaintext(plaintext)?).ok()
    }
}

#[diagnostic::do_not_recommend]
impl<T: FieldType<Via, Tier> + Nullable, Via, Tier> FieldType<Optional<Via>, Tier> for Option<T> {
    const SEARCHABLE: bool = T::SEARCHABLE;

    fn has_one_spelling() -> bool {
        T::has_one_spelling()
    }

    fn stored_as() -> StoredAs {
        T::stored_as()
    }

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

#[diagnostic::do_not_recommend]
impl<T: NotU8 + Nullable + ValueType + Into<Value>> FieldType<Array, Dedicated> for Vec<T> {
    const SEARCHABLE: bool = false;

    fn stored_as() -> StoredAs {
        StoredAs::Text
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        let Value::Array(_, Some(elements)) = value else { return None };
        let is_element = |element: &Value| <T as ValueType>::try_from(element.clone()).is_ok();
        elements.iter().all(is_element).then(|| arrays::to_literal(*elements))?
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        let elements = arrays::from_literal(&T::null(), &plaintext)?;
        elements.into_iter().map(|element| <T as ValueType>::try_from(element).ok()).collect()
    }
}

#[diagnostic::do_not_recommend]
impl<T: Nullable + ValueType + Into<Value>> FieldType<Direct, ByValue> for T {
    const SEARCHABLE: bool = true;

    fn has_one_spelling() -> bool {
        values::has_one_spelling(&T::null())
    }

    fn stored_as() -> StoredAs {
        values::stored_as(&T::null())
    }

    fn encode(value: Value) -> Option<Vec<u8>> {
        values::to_plaintext(from_value::<T>(values::convert(&T::null(), value)?)?.into())
    }

    fn decode(plaintext: Vec<u8>) -> Option<Self> {
        from_value(values::from_plaintext(&T::null(), plaintext)?)
    }
}

/// SeaORM panics at an array's element that is not of its type, such as an enum's removed variant.
pub(super) fn from_value<T: ValueType>(value: Value) -> Option<T> {
    catch_unwind(AssertUnwindSafe(|| T::try_from(value).ok())).ok()?
}
