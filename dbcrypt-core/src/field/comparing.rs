//! Reads one column of a row, and compares it as its field's Rust type does.
//!
//! A `Column` is an enum, which does not carry its field's type. So the macro hands out these functions for each.

use std::any::Any;
use std::cmp::Ordering;
use std::marker::PhantomData;

use sea_orm::sea_query::{ArrayType, ValueType};
use sea_orm::{DbErr, QueryResult, TryGetable, Value};

use super::place::Place;
use super::write::is_null;
use super::{Marker, field_type, values};

/// A value of a field's type that is not NULL.
pub type Datum = Box<dyn Any + Send>;

pub type Equals = fn(&Datum, &Datum) -> bool;
pub type Order = fn(&Datum, &Datum) -> Option<Ordering>;

/// What can be done with the values of one column.
#[derive(Clone, Copy)]
pub struct Comparing {
    /// Reads the column of this name. It gives `None` for NULL.
    pub read: fn(&QueryResult, &str) -> Result<Option<Datum>, DbErr>,
    /// Returns `None` for a value of another type. A number may be of another number type.
    pub from_value: fn(Value) -> Option<Datum>,
    pub to_value: fn(&Datum) -> Option<Value>,
    pub type_id: fn() -> std::any::TypeId,
    /// `None` if the type has no `PartialEq`.
    pub equals: Option<Equals>,
    /// `None` if it has no `PartialOrd`.
    pub order: Option<Order>,
}

/// `OrderOf::<T>::ORDER` is the inherent constant where `T` has an order, and else the trait's.
pub struct OrderOf<T>(PhantomData<T>);

impl<T: PartialOrd + 'static> OrderOf<T> {
    pub const ORDER: Option<Order> =
        Some(|a, b| a.downcast_ref::<T>()?.partial_cmp(b.downcast_ref()?));
}

impl<T: PartialEq + 'static> OrderOf<T> {
    pub const EQUALS: Option<Equals> = Some(|a, b| a.downcast_ref::<T>() == b.downcast_ref());
}

pub trait Unordered {
    const ORDER: Option<Order> = None;
    const EQUALS: Option<Equals> = None;
}

impl<T> Unordered for OrderOf<T> {}

impl Comparing {
    pub fn plain<T>(equals: Option<Equals>, order: Option<Order>) -> Self
    where
        T: ValueType + Into<Value> + Clone + Send + 'static,
        Option<T>: TryGetable,
    {
        let read = |row: &QueryResult, name: &str| {
            let value = row.try_get::<Option<T>>("", name)?;
            Ok(value.filter(|value| !is_null(&value.clone().into())).map(datum))
        };
        Self::of::<T>(read, equals, order)
    }

    pub fn encrypted<M>(equals: Option<Equals>, order: Option<Order>) -> Self
    where
        M: Marker<Value: ValueType + Into<Value> + Clone + Send>,
    {
        let read = |row: &QueryResult, name: &str| {
            let (field, decode) = (&M::typed().field, M::typed().decode);
            let found = (field.cell(row, name)?, Place { row, prefix: &String::new });
            Ok(field.open(found, field.owner_of_row(row).as_ref(), decode)?.map(datum))
        };
        Self::of::<M::Value>(read, equals, order)
    }

    fn of<T: ValueType + Into<Value> + Clone + Send + 'static>(
        read: fn(&QueryResult, &str) -> Result<Option<Datum>, DbErr>,
        equals: Option<Equals>,
        order: Option<Order>,
    ) -> Self {
        Self {
            read,
            from_value: |value| {
                field_type::from_value::<T>(as_number(value, &T::array_type())?).map(datum)
            },
            to_value: |datum| Some(datum.downcast_ref::<T>()?.clone().into()),
            type_id: std::any::TypeId::of::<T>,
            equals,
            order,
        }
    }

    /// The canonical plaintext of the value that SeaORM would store.
    pub fn plaintext(&self, datum: &Datum) -> Option<Vec<u8>> {
        values::to_plaintext((self.to_value)(datum)?)
    }
}

fn datum(value: impl Any + Send) -> Datum {
    Box::new(value)
}

/// A literal such as `5` is an `i32`, whatever the field's type. Returns `None` if a number does not fit.
fn as_number(value: Value, wanted: &ArrayType) -> Option<Value> {
    use ArrayType::*;
    let is_number = |kind: &ArrayType| {
        matches!(kind, TinyInt | SmallInt | Int | BigInt | Float | Double | Decimal)
            || matches!(kind, TinyUnsigned | SmallUnsigned | Unsigned | BigUnsigned)
    };
    match is_number(wanted) && is_number(&value.array_type()) {
        true => values::convert(&values::element_null(wanted)?, value),
        false => Some(value),
    }
}
