//! The row that a value is read from, as errors and the record of reads name it.

use sea_orm::QueryResult;
use sea_orm::prelude::Uuid;

use super::Field;
use super::read::native_plaintext;
use crate::database::{Cell, CellType};
use crate::{ReadError, escape};

#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub row: &'a QueryResult,
    /// What stands before the names of the table's columns. Most reads never ask.
    pub prefix: &'a dyn Fn() -> String,
}

impl Field {
    /// The primary key, as `id=7`, if the row has each of its columns once.
    pub(super) fn key_at(&self, Place { row, prefix }: Place<'_>) -> Option<String> {
        let (names, prefix) = (row.column_names(), prefix());
        let part = |column: &str| {
            let name = format!("{prefix}{column}");
            names.iter().filter(|own| **own == name).nth(1).is_none().then_some(())?;
            let bytes = match Cell::read(row, name.as_str(), CellType::Int) {
                Ok(Cell::Bytes(bytes)) if str::from_utf8(&bytes).is_err() => {
                    Uuid::from_slice(&bytes)
                        .map_or_else(|_| hex::encode(&bytes), |uuid| uuid.to_string())
                        .into()
                }
                Ok(cell) => cell.into_bytes()?,
                Err(_) => native_plaintext(row, name.as_str())?,
            };
            Some(format!("{column}={}", escape::line(&String::from_utf8_lossy(&bytes))))
        };
        let parts: Option<Vec<_>> = (self.spec.key)().into_iter().map(part).collect();
        parts.map(|parts| parts.join(", "))
    }

    pub(super) fn placed(&self, error: ReadError, place: Place<'_>) -> ReadError {
        ReadError { row: self.key_at(place).map(Into::into), ..error }
    }
}
