//! Where a row stands in a search's order.

use std::cmp::Ordering;

use dbcrypt_core::__private::Handling;
use dbcrypt_core::comparing::{self, Datum};
use dbcrypt_core::index::folding::Folding;
use sea_orm::DbBackend;
use sea_orm::prelude::{Date, DateTime, DateTimeUtc, DateTimeWithTimeZone, Uuid};
use sea_orm::sea_query::{Expr, ExprTrait, NullOrdering, Order, SelectStatement};

use crate::column::Deciding;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Direction {
    pub is_descending: bool,
    pub nulls_first: bool,
}

/// One column of the order.
pub(crate) struct Sorting {
    /// Its column's place among the deciding ones.
    pub slot: usize,
    pub direction: Direction,
    /// For text that is sorted without regard to case or accents.
    pub folding: Option<Folding>,
}

/// One column's value, ready to compare. A row's place is a list of these.
pub(crate) struct Rank {
    key: Key,
    direction: Direction,
}

enum Key {
    Null,
    Typed(Datum, comparing::Order),
    /// Folded text, or a primary key whose type has no order: its number if it is one, and its bytes.
    Bytes(Option<i128>, Vec<u8>),
}

impl Direction {
    /// NULL is the least value, as `None` is.
    pub const ASCENDING: Self = Self { is_descending: false, nulls_first: true };
    pub const DESCENDING: Self = Self { is_descending: true, nulls_first: false };
}

impl Sorting {
    pub fn rank(&self, column: &Deciding, datum: Option<Datum>) -> Rank {
        let key = match (datum, self.folding, column.comparing.order) {
            (None, ..) => Key::Null,
            (Some(datum), Some(folding), _) => {
                Key::Bytes(None, column.text(&datum, folding).into_owned().into())
            }
            (Some(datum), None, Some(order)) => Key::Typed(datum, order),
            (Some(datum), None, None) => {
                let bytes = column.comparing.plaintext(&datum).unwrap_or_default();
                Key::Bytes(str::from_utf8(&bytes).ok().and_then(|text| text.parse().ok()), bytes)
            }
        };
        Rank { key, direction: self.direction }
    }

    /// Whether the database sorts the column exactly as Rust does. It does not for text, which has
    /// collations. SQLite keeps times as text, and MariaDB's UUIDs have an order of their own.
    pub fn is_for_database(&self, backend: DbBackend, column: &Deciding) -> bool {
        macro_rules! is_one_of {
            ($($type:ty),+) => { $(column.is_of::<$type>())||+ };
        }
        matches!(column.handling, Handling::Plain { select_as: None, .. })
            && (is_one_of!(i8, i16, i32, i64, u8, u16, u32, u64)
                || backend != DbBackend::Sqlite
                    && is_one_of!(Date, DateTime, DateTimeUtc, DateTimeWithTimeZone)
                || backend == DbBackend::Postgres && column.is_of::<Uuid>())
    }

    pub fn add_to(&self, select: &mut SelectStatement, column: &Deciding) {
        let order = if self.direction.is_descending { Order::Desc } else { Order::Asc };
        // Saying where NULL goes can keep the database from using an index.
        if column.is_nullable {
            let nulls =
                if self.direction.nulls_first { NullOrdering::First } else { NullOrdering::Last };
            select.order_by_expr_with_nulls(column.sql.clone(), order, nulls);
        } else {
            select.order_by_expr(column.sql.clone(), order);
        }
    }

    /// A condition that holds for the rows from this value on.
    pub fn onwards(&self, column: &Deciding, value: sea_orm::Value) -> Expr {
        let (own, Direction { is_descending, nulls_first }) = (column.sql.clone(), self.direction);
        let onwards = if is_descending { own.clone().lte(value) } else { own.clone().gte(value) };
        if column.is_nullable && !nulls_first { onwards.or(own.is_null()) } else { onwards }
    }
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        let null = if self.direction.nulls_first { Ordering::Less } else { Ordering::Greater };
        let order = match (&self.key, &other.key) {
            (Key::Null, Key::Null) => return Ordering::Equal,
            (Key::Null, _) => return null,
            (_, Key::Null) => return null.reverse(),
            // NaN has no order, even with itself. It counts as greater than every number.
            (Key::Typed(a, order), Key::Typed(b, _)) => {
                order(a, b).unwrap_or_else(|| order(a, a).is_none().cmp(&order(b, b).is_none()))
            }
            (Key::Bytes(a, a_bytes), Key::Bytes(b, b_bytes)) => (a, a_bytes).cmp(&(b, b_bytes)),
            // The values of one column are all of one variant.
            _ => Ordering::Equal,
        };
        if self.direction.is_descending { order.reverse() } else { order }
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Rank {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Rank {}
