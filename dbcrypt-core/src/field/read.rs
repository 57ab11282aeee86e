//! From a cell of a row to the field's value.
//!
//! The steps of a usual read are inlined, since moving their results costs more than most of the steps do.

use std::marker::PhantomData;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use sea_orm::prelude::{Decimal, Uuid};
use sea_orm::{ColIdx, DbErr, QueryResult, TryGetError, TryGetable, Value};

use super::glue::present;
use super::loaded::Loaded;
use super::place::Place;
use super::session::Session;
use super::{Encryptable, Field, Marker, TypedField, session};
use crate::cipher::format::{Header, Storage};
use crate::database::{Cell, CellType};
use crate::{Cause, ReadError, metrics};

/// A cell of the field `M` as it is stored.
#[doc(hidden)]
pub struct Stored<M>(Found, PhantomData<fn() -> M>);

/// What a row has for a field.
pub(super) enum Found {
    Null,
    Stored(Vec<u8>),
    /// The plaintext, from a mock's row.
    #[cfg(feature = "mock")]
    Mocked(Vec<u8>),
}

impl Field {
    #[inline]
    pub(super) fn cell(&self, row: &QueryResult, index: impl ColIdx) -> Result<Found, DbErr> {
        #[cfg(feature = "mock")]
        if let Some(value) = super::mock::connection::cell(row, index) {
            return match super::write::is_null(&value) {
                true => Ok(Found::Null),
                false => (self.encode)(value)
                    .map(Found::Mocked)
                    .ok_or_else(|| self.unreadable(Cause::WrongType, None).into()),
            };
        }
        let (expected, read) = match self.storage() {
            Storage::Text => (CellType::Text, String::try_get_by(row, index).map(Vec::from)),
            Storage::Binary => (CellType::Bytes, Vec::try_get_by(row, index)),
        };
        match read {
            Ok(stored) => Ok(Found::Stored(stored)),
            Err(TryGetError::Null(_)) => Ok(Found::Null),
            Err(TryGetError::DbErr(error)) => self.unexpected_cell(row, index, expected, error),
        }
    }

    /// A cell whose reading as `expected` has failed with `error`.
    #[cold]
    fn unexpected_cell(
        &self,
        row: &QueryResult,
        index: impl ColIdx,
        expected: CellType,
        error: DbErr,
    ) -> Result<Found, DbErr> {
        if let Some(cell) = Cell::read_otherwise(row, index, expected) {
            return Ok(cell.into_bytes().map_or(Found::Null, Found::Stored));
        }
        if self.accepts_plaintext()
            && let Some(plaintext) = native_plaintext(row, index)
        {
            return Ok(Found::Stored(plaintext));
        }
        match index.as_str().is_some_and(|name| row.column_names().iter().any(|own| own == name)) {
            // It is of a type such as `date`, which can only hold plaintext.
            true => Err(self.unreadable(Cause::NotEncrypted, None).into()),
            false => Err(error),
        }
    }

    /// Counts a failed read, and returns its error.
    #[cold]
    pub(super) fn unreadable(&self, cause: Cause, header: Option<Header>) -> ReadError {
        metrics::count_read_failure(self.name(), cause);
        ReadError {
            column: self.name().clone(),
            row: None,
            checksum: header.map(|header| header.checksum),
            cause,
            held: match cause {
                Cause::UnknownKey => {
                    session::with(|session| session.map(Session::checksums)).unwrap_or_default()
                }
                _ => Vec::new(),
            }
            .into(),
        }
    }

    /// Returns `None` for NULL, for an erased value of an optional field, and for an unreadable value if
    /// the field has opted in. `owner` is that of the cell's row, if the query has selected it.
    pub(super) fn open<T>(
        &self,
        (cell, place): (Found, Place<'_>),
        owner: Option<&Value>,
        decode: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<Option<T>, ReadError> {
        self.open_in_model((cell, place), owner, &[], decode)
    }

    /// For a bound field of a model, `key` is the row's primary key. The model may be saved later.
    #[inline]
    fn open_in_model<T>(
        &self,
        (cell, place): (Found, Place<'_>),
        owner: Option<&Value>,
        key: &[Value],
        decode: impl FnOnce(Vec<u8>) -> Option<T>,
    ) -> Result<Option<T>, ReadError> {
        let stored = match cell {
            Found::Null => return Ok(None),
            Found::Stored(stored) => stored,
            #[cfg(feature = "mock")]
            Found::Mocked(plaintext) => {
                return decode(plaintext)
                    .map(Some)
                    .ok_or_else(|| self.unreadable(Cause::WrongType, None));
            }
        };
        let header = Header::parse(&stored);
        let opened = session::for_value(header.map(|header| header.checksum), |session| {
            let session = session.ok_or(Cause::NoKeys)?;
            let plaintext = self.plaintext_of(session, (stored, header), owner, key)?;
            let value = decode(plaintext).ok_or(Cause::WrongType)?;
            if metrics::ARE_ON {
                let first = session.keyring().first().checksum();
                self.resolved()
                    .counters
                    .count_read(header.is_some_and(|own| own.checksum != first));
            }
            if let Some(observer) =
                session.databases.as_ref().and_then(|known| known.on_read.as_ref())
            {
                observer.tell(self, place);
            }
            Ok(value)
        });
        match opened {
            Ok(value) => Ok(Some(value)),
            Err(Cause::Erased) if (self.is_optional)() => Ok(None),
            Err(cause) => {
                let error = self.unreadable(cause, header);
                match self.spec.absent_if_unreadable && error.excuse() {
                    true => Ok(None),
                    false => Err(self.placed(error, place)),
                }
            }
        }
    }

    #[inline]
    fn plaintext_of(
        &self,
        session: &Session,
        (stored, header): (Vec<u8>, Option<Header>),
        owner: Option<&Value>,
        key: &[Value],
    ) -> Result<Vec<u8>, Cause> {
        let header = match header {
            _ if self.spec.bound_to.is_some() && owner.is_none() => {
                return Err(Cause::OwnerNotSelected);
            }
            Some(header) => header,
            None if self.accepts_plaintext() => return Ok(stored),
            None => return Err(Cause::NotEncrypted),
        };
        let start = if key.is_empty() { None } else { Loaded::start_of(&stored) };
        // It is borrowed where it lies, since moving it costs as much as the checks do.
        let mut opened = session.with_cipher(self, |cipher| cipher.open_in_place(header, stored));
        let contents = opened.as_mut().map_err(|cause| *cause)?;
        self.check_owner(contents, owner)?;
        self.take_inner_layer(session, contents)?;
        let plaintext = std::mem::take(&mut contents.value);
        if let Some(start) = start {
            let owner = owner.and_then(crate::cipher::owner::of_value);
            session.lasting.loaded.remember(self, key, &plaintext, start, owner.as_deref());
        }
        if self.is_misspelled(&plaintext) && !session.allows("other-spellings") {
            return Err(Cause::OtherSpelling);
        }
        Ok(plaintext)
    }
}

/// The canonical text of a cell that is neither text nor bytes.
pub(super) fn native_plaintext(row: &QueryResult, index: impl ColIdx) -> Option<Vec<u8>> {
    macro_rules! first_of {
        ($($type:ty),+) => {
            None$(.or_else(|| <$type>::try_get_by(row, index).ok()?.into_plaintext()))+
        };
    }
    first_of!(
        i32,
        i16,
        u64,
        f32,
        bool,
        Decimal,
        Uuid,
        NaiveDateTime,
        DateTime<Utc>,
        NaiveDate,
        NaiveTime,
        serde_json::Value
    )
}

impl<T> TypedField<T> {
    /// `stored` is `None` for NULL, and for a column that was not selected.
    /// `bound` is the row's owner and primary key, if the field has an owner.
    pub fn read<M>(
        &self,
        stored: Option<Stored<M>>,
        bound: Option<(&Value, &[Value])>,
        (row, prefix): (&QueryResult, &str),
    ) -> Result<T, DbErr> {
        let (cell, (owner, key)) = (stored.map_or(Found::Null, |stored| stored.0), bound.unzip());
        let (place, key) = (Place { row, prefix: &|| prefix.into() }, key.unwrap_or_default());
        let value = self.field.open_in_model((cell, place), owner, key, self.decode)?;
        present(value.or_else(self.none), &self.field.name().column)
    }
}

impl<M: Marker> TryGetable for Stored<M> {
    fn try_get_by<I: ColIdx>(row: &QueryResult, index: I) -> Result<Self, TryGetError> {
        match M::typed().field.cell(row, index)? {
            Found::Null => Err(TryGetError::Null(String::new())),
            cell => Ok(Self(cell, PhantomData)),
        }
    }
}
