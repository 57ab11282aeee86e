//! Why the store cannot be used.

use std::fmt;

use dbcrypt_core::{Cause, Error, KeyError};
use sea_orm::DbErr;

/// Each has a text with no secret and no URL in it.
#[derive(Clone)]
pub(crate) enum Fault {
    Unreachable(String),
    /// It answers, and is not the store that the database knows.
    Outdated(String),
}

impl Fault {
    pub fn late() -> Self {
        Self::Unreachable("it did not answer in time".into())
    }

    pub fn cause(&self) -> Cause {
        match self {
            Self::Unreachable(_) => Cause::ErasureStoreUnreachable,
            Self::Outdated(_) => Cause::ErasureStoreOutdated,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(why) => write!(f, "cannot use the erasure store: {why}"),
            Self::Outdated(how) => write!(f, "the erasure store {how}"),
        }
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::setup(fault.to_string())
    }
}

impl From<KeyError> for Fault {
    fn from(error: KeyError) -> Self {
        Self::Unreachable(error.to_string())
    }
}

/// For a step of a transaction, which can only fail as the database does.
pub(crate) fn no_randomness() -> DbErr {
    DbErr::Custom(KeyError::Random.to_string())
}
