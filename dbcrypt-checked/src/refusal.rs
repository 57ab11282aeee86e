//! Why a statement is not sent.

use std::fmt;

use dbcrypt_core::{StatementError, escape, metrics};
use sea_orm::{DbErr, RuntimeErr};

/// It holds no value, and none of the statement's text.
#[derive(Clone)]
pub(crate) struct Refusal {
    cause: StatementError,
    column: Option<String>,
}

impl Refusal {
    pub fn of(column: impl ToString, cause: StatementError) -> Self {
        Self { cause, column: Some(escape::line(&column.to_string())) }
    }

    pub const TOO_COMPLEX: Self = Self { cause: StatementError::TooComplex, column: None };
}

/// It starts with the cause's name, by which `StatementError::from_db_err` knows it.
impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.column {
            Some(column) => {
                write!(f, "{}: {column} is encrypted: {}", self.cause.name(), self.cause)
            }
            None => write!(f, "{:?}", self.cause),
        }
    }
}

impl From<Refusal> for DbErr {
    fn from(refusal: Refusal) -> Self {
        metrics::count_statement_failure(
            &refusal.column.as_deref().unwrap_or_default(),
            refusal.cause,
        );
        Self::Query(RuntimeErr::Internal(refusal.to_string()))
    }
}
