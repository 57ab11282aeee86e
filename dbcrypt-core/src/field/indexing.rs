//! A field with an index: the types that can have one, and the rows that a search has to read.
//!
//! A type of the user's cannot. It may compare otherwise than its plaintext does, and a search would then miss rows.

use chrono::{DateTime, NaiveDate, NaiveDateTime, TimeZone};
use sea_orm::DbBackend;
use sea_orm::prelude::Decimal;
use sea_orm::sea_query::Expr;

use super::session::Session;
use super::{Field, Secret, mock, session};
use crate::cipher::envelope::Form;
use crate::cipher::format::{self, Kind, Storage};
use crate::database::{self, Candidates};
use crate::index::{self, Index, Part};

#[diagnostic::on_unimplemented(
    message = "`index(prefix)` and `index(suffix)` are for a `String`, and this is `{Self}`",
    note = "for a number or a date, write `index(bucket = ...)`"
)]
pub trait Text {}

#[diagnostic::on_unimplemented(
    message = "`index(bucket)` is for a number or a date, and this is `{Self}`",
    note = "for a `String`, write `index(prefix = ...)` or `index(suffix = ...)`"
)]
pub trait NumberOrDate {}

#[diagnostic::on_unimplemented(
    message = "a bucket of a year or a month is for a date, and this is `{Self}`",
    note = "for a number, give the bucket's width: `index(bucket = 1000)`"
)]
pub trait Date {}

macro_rules! implement {
    ($trait:ident: $($type:ty),+) => {
        $(#[diagnostic::do_not_recommend] impl $trait for $type {})+
        #[diagnostic::do_not_recommend]
        impl<T: $trait> $trait for Option<T> {}
        #[diagnostic::do_not_recommend]
        impl<T: $trait> $trait for Secret<T> {}
    };
}

implement!(Text: String);
implement!(Date: NaiveDate, NaiveDateTime, time::Date, time::PrimitiveDateTime, time::OffsetDateTime);
implement!(NumberOrDate: i8, i16, i32, i64, u8, u16, u32, u64, f32, f64, Decimal,
    NaiveDate, NaiveDateTime, time::Date, time::PrimitiveDateTime, time::OffsetDateTime);
#[diagnostic::do_not_recommend]
impl<Z: TimeZone> Date for DateTime<Z> {}
#[diagnostic::do_not_recommend]
impl<Z: TimeZone> NumberOrDate for DateTime<Z> {}

#[doc(hidden)]
pub const fn text_index<T: Text>(part: Part, bits: Option<u8>) -> Index {
    Index::new(part, bits)
}

#[doc(hidden)]
pub const fn width_index<T: NumberOrDate>(part: Part, bits: Option<u8>) -> Index {
    Index::new(part, bits)
}

#[doc(hidden)]
pub const fn calendar_index<T: Date>(part: Part, bits: Option<u8>) -> Index {
    Index::new(part, bits)
}

impl Field {
    /// A condition that holds for every value with one of these terms, and for every value whose tag we
    /// cannot compute. So it never loses a row, whatever is known of keys and catalog.
    #[doc(hidden)]
    pub fn candidates(&self, backend: DbBackend, terms: &[Vec<u8>]) -> Option<Expr> {
        // During an adoption the column may not be text yet.
        let index = self.spec.index.filter(|_| !self.accepts_plaintext() && !mock::is_in_use())?;
        let (mut known, mut heads) = (Vec::new(), Vec::new());
        session::with(|session| {
            let session = session?;
            let kinds = self.indexed_kinds(session);
            session.with_cipher(self, |cipher| {
                for key in cipher.keys() {
                    let tags: Vec<_> =
                        terms.iter().map(|term| key.index_digits(index, term)).collect();
                    for kind in &kinds {
                        let header = Storage::Text.prefix(key.checksum(), *kind);
                        let start = |digits: &[u8]| format::into_string([&header, digits].concat());
                        known.push(start(&index.digits(0)[..index::NAME_DIGITS]));
                        heads.extend(tags.iter().map(|digits| start(digits)));
                    }
                }
            });
            Some(())
        })?;
        for texts in [&mut known, &mut heads] {
            texts.sort_unstable();
            texts.dedup();
        }
        let candidates = Candidates { column: self.name(), known, heads };
        (!terms.is_empty()).then(|| database::indexes(backend).condition(candidates))
    }

    /// The kinds that the column's indexed values are expected to have.
    fn indexed_kinds(&self, session: &Session) -> Vec<Kind> {
        let bound = self.spec.bound_to.map(|_| &[][..]);
        let owners = [bound, bound.filter(|_| !self.spec.accept_unbound)];
        let mut kinds = Vec::new();
        for padding in self.paddings(session.rules(self)) {
            for owner in owners {
                let kind =
                    Form { padding, owner, index: self.spec.index, ..Form::default() }.kind();
                kinds.extend((!kinds.contains(&kind)).then_some(kind));
            }
        }
        kinds
    }
}
