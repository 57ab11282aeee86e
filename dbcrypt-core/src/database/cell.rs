//! A value of a column whose Rust type is not known.

use std::borrow::Cow;

use sea_orm::{ColIdx, DbErr, QueryResult, TryGetError, TryGetable, Value};
use serde::{Deserialize, Serialize};

/// It has no `Debug`, because it may hold plaintext.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Cell {
    Null,
    Int(i64),
    Unsigned(u64),
    Real(f64),
    Text(String),
    Bytes(Vec<u8>),
}

/// What to ask the driver for first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CellType {
    Int,
    Unsigned,
    Real,
    Text,
    Bytes,
}

impl Cell {
    /// Reads a cell as `expected` or, failing that, as whatever it is: in SQLite each cell has a
    /// type of its own.
    pub fn read(row: &QueryResult, index: impl ColIdx, expected: CellType) -> Result<Self, DbErr> {
        Self::read_as(row, index, expected)
            .or_else(|error| Self::read_otherwise(row, index, expected).ok_or(error))
    }

    /// Reads a cell that is not of the `expected` type.
    #[cold]
    pub(crate) fn read_otherwise(
        row: &QueryResult,
        index: impl ColIdx,
        expected: CellType,
    ) -> Option<Self> {
        let others = [CellType::Text, CellType::Bytes, CellType::Int, CellType::Real];
        others
            .into_iter()
            .filter(|other| *other != expected)
            .find_map(|other| Self::read_as(row, index, other).ok())
    }

    #[inline]
    fn read_as(row: &QueryResult, index: impl ColIdx, cell_type: CellType) -> Result<Self, DbErr> {
        let cell = match cell_type {
            CellType::Int => TryGetable::try_get_by(row, index).map(Self::Int),
            CellType::Unsigned => TryGetable::try_get_by(row, index).map(Self::Unsigned),
            CellType::Real => TryGetable::try_get_by(row, index).map(Self::Real),
            CellType::Text => TryGetable::try_get_by(row, index).map(Self::Text),
            CellType::Bytes => TryGetable::try_get_by(row, index).map(Self::Bytes),
        };
        match cell {
            Ok(cell) => Ok(cell),
            Err(TryGetError::Null(_)) => Ok(Self::Null),
            Err(TryGetError::DbErr(error)) => Err(error),
        }
    }

    /// Text and bytes as they are, and numbers as their canonical text.
    pub fn bytes(&self) -> Option<Cow<'_, [u8]>> {
        Some(match self {
            Self::Null => return None,
            Self::Int(number) => number.to_string().into_bytes().into(),
            Self::Unsigned(number) => number.to_string().into_bytes().into(),
            Self::Real(number) => format!("{number:?}").into_bytes().into(),
            Self::Text(text) => text.as_bytes().into(),
            Self::Bytes(bytes) => bytes.into(),
        })
    }

    /// As [`bytes`](Self::bytes), without a copy.
    pub fn into_bytes(self) -> Option<Vec<u8>> {
        match self {
            Self::Text(text) => Some(text.into()),
            Self::Bytes(bytes) => Some(bytes),
            other => other.bytes().map(Vec::from),
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            _ => 0,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }
}

impl From<Cell> for Value {
    fn from(cell: Cell) -> Self {
        match cell {
            Cell::Null => Self::String(None),
            Cell::Int(number) => number.into(),
            Cell::Unsigned(number) => number.into(),
            Cell::Real(number) => number.into(),
            Cell::Text(text) => text.into(),
            Cell::Bytes(bytes) => bytes.into(),
        }
    }
}
