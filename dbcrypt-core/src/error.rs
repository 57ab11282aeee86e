//! Errors of start-up and of reading, and how they travel inside `DbErr`.

use std::fmt;
use std::sync::Arc;

use sea_orm::DbErr;

use crate::{Cause, Checksum, ColumnName, KeyError, escape};

/// dbcrypt could not start, or could not use its state tables.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Keys could not be loaded.
    #[error(transparent)]
    Key(#[from] KeyError),
    /// The database still needs a key that the keyring lacks.
    #[error(
        "the database still needs key {checksum}, which is missing from the keyring. The keyring holds {}; check it for a mistyped or outdated key, and add the missing one to DBCRYPT_KEYS. {}",
        Checksum::list(.held), without_key(.checksum, .column.as_ref())
    )]
    #[non_exhaustive]
    MissingKey {
        /// The missing key.
        checksum: Checksum,
        /// The keys that the keyring does hold.
        held: Vec<Checksum>,
        /// A column with values under it, if the state tables have no record of the key.
        column: Option<ColumnName>,
    },
    /// The keys would also be used with a database that `init` was called for earlier, and do not
    /// fit that one.
    #[error(
        "a process has one keyring, and this one does not fit {database}, which it is also using: {cause}. Give every database the same keys, open a `dbcrypt::KeyScope` for each, or call `dbcrypt::shutdown` first"
    )]
    #[non_exhaustive]
    OtherDatabase {
        /// The earlier database.
        database: String,
        /// Why the keys do not fit it.
        cause: Box<Error>,
    },
    /// This program no longer declares a column that is encrypted.
    #[error(
        "{column} holds ciphertext or is meant to, and this program ({program}) no longer marks it #[encrypted], so it would store plaintext and serve ciphertext. Put the attributes back, or run `dbcrypt decrypt {name}`. If the program does not use the column, call `Init::allow_undeclared` or set DBCRYPT_ALLOW_UNDECLARED={name}",
        name = escape::argument(.column)
    )]
    #[non_exhaustive]
    Undeclared {
        /// The column.
        column: ColumnName,
        /// What the program is known by.
        program: String,
    },
    /// A key has a recorded key's checksum and does not open its sentinel.
    #[error(
        "key {checksum} does not open its sentinel in dbcrypt_keys: it is the wrong key, or that row was altered"
    )]
    #[non_exhaustive]
    WrongKey {
        /// The key.
        checksum: Checksum,
    },
    /// The first key was retired.
    #[error("key {checksum} is retired and cannot be the first key; put the current key first")]
    #[non_exhaustive]
    RetiredKey {
        /// The retired key.
        checksum: Checksum,
    },
    /// The database's keys are managed, and the first key is not the one that it writes with.
    #[error(
        "this database's keys are managed, and key {checksum} is not the one that it writes with. Set DBCRYPT_ROOT_KEY in place of DBCRYPT_KEYS, and start with `init_from_env`. To use your own keys again, run `dbcrypt manage --remove`"
    )]
    #[non_exhaustive]
    NotTheManagedKey {
        /// The first key.
        checksum: Checksum,
    },
    /// A column's values were encrypted under another label than its field has now.
    #[error(
        "{column} was renamed or relabelled: {} the values with `dbcrypt relabel {} --from {}`",
        keep_label(.label, *.is_split),
        escape::argument(.column), escape::argument(.label)
    )]
    #[non_exhaustive]
    Renamed {
        /// The column's present name.
        column: ColumnName,
        /// The label that opens its values.
        label: String,
        /// Whether other values are under the field's own label, so that only `relabel` helps.
        is_split: bool,
    },
    /// The entities, the arguments or the state tables are not usable as they are.
    #[error("{message}")]
    #[non_exhaustive]
    Setup {
        /// What is wrong, and what to do.
        message: String,
    },
    /// The database failed.
    #[error(transparent)]
    Database(#[from] DbErr),
}

fn without_key(checksum: &Checksum, column: Option<&ColumnName>) -> String {
    match column {
        None => format!(
            "If nothing uses it, run `dbcrypt retire {checksum}`. Only if it is lost for good, run `dbcrypt purge`"
        ),
        Some(column) => format!(
            "{column} has values under it. Only if it is lost for good, run the PurgeUnreadable migration"
        ),
    }
}

fn keep_label(label: &str, is_split: bool) -> String {
    if is_split {
        format!("some of its values are still under the label {label:?}. Move")
    } else {
        format!(
            "its values are under the label {label:?}. Mark the field #[encrypted(label = {label:?})], or move"
        )
    }
}

impl Error {
    #[doc(hidden)]
    pub fn setup(message: impl Into<String>) -> Self {
        Self::Setup { message: escape::lines(&message.into()) }
    }

    #[doc(hidden)]
    pub fn as_database(&self) -> Option<&DbErr> {
        if let Self::Database(error) = self { Some(error) } else { None }
    }
}

impl From<Error> for DbErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Database(error) => error,
            other => Self::Custom(other.to_string()),
        }
    }
}

impl From<KeyError> for DbErr {
    fn from(error: KeyError) -> Self {
        Error::from(error).into()
    }
}

/// A stored value could not be read. It reaches the application inside a [`DbErr`].
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadError {
    /// Where the value is.
    pub column: ColumnName,
    /// Its row's primary key, as `id=7`, if the query has selected that.
    pub row: Option<Box<str>>,
    /// The key that the value names, if it names one.
    pub checksum: Option<Checksum>,
    /// Why it failed. Its text includes the remedy.
    pub cause: Cause,
    /// For [`Cause::UnknownKey`], the keys that the keyring does hold.
    pub(crate) held: Box<[Checksum]>,
}

impl ReadError {
    /// Recovers the typed error from a failed query.
    pub fn from_db_err(error: &DbErr) -> Option<&Self> {
        match error {
            DbErr::TryIntoErr { source, .. } => source.downcast_ref(),
            _ => None,
        }
    }

    /// Whether the value may count as absent, in which case this logs the warning. Without keys,
    /// the owner column or an attribute, the fault is in the program, and every user would be signed out for it.
    /// A secret that is not at hand must not pass for an erased one.
    pub(crate) fn excuse(&self) -> bool {
        use Cause::*;
        let excused = !matches!(self.cause, NoKeys | OwnerNotSelected | FieldNotMarked)
            && !matches!(self.cause, SecretMissing | NoErasureStore)
            && !matches!(self.cause, ErasureStoreUnreachable | ErasureStoreOutdated);
        if excused && self.cause != Erased {
            tracing::warn!("treating a value as absent: {self}");
        }
        excused
    }
}

impl fmt::Display for ReadError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot read a value of {}", self.column)?;
        self.row.iter().try_for_each(|row| write!(f, " at {row}"))?;
        match (self.checksum, &self.held[..]) {
            (None, _) => {}
            (Some(key), []) => write!(f, " (key {key})")?,
            (Some(key), held) => {
                write!(f, " (key {key}; the keyring holds {})", Checksum::list(held))?
            }
        }
        write!(f, ": {}", self.cause)
    }
}

impl std::error::Error for ReadError {}

impl From<ReadError> for DbErr {
    fn from(error: ReadError) -> Self {
        Self::TryIntoErr { from: "stored value", into: "plaintext", source: Arc::new(error) }
    }
}

/// Treats a row with an unreadable value as no row.
pub trait OrAbsent {
    /// Turns a [`ReadError`] into `Ok(None)` and logs a warning. Other errors stay errors, and so
    /// do [`Cause::NoKeys`], [`Cause::OwnerNotSelected`], [`Cause::FieldNotMarked`] and any fault of the erasure store.
    #[must_use]
    fn or_absent(self) -> Self;
}

impl<T> OrAbsent for Result<Option<T>, DbErr> {
    fn or_absent(self) -> Self {
        match self {
            Err(error) if ReadError::from_db_err(&error).is_some_and(ReadError::excuse) => Ok(None),
            other => other,
        }
    }
}

/// Makes `Debug` print what `Display` does. That is what `main`, `unwrap` and web frameworks show
/// of an error, and it has the remedy.
#[doc(hidden)]
#[macro_export]
macro_rules! debug_as_display {
    ($($error:ty),+) => {$(
        impl ::core::fmt::Debug for $error {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                ::core::fmt::Display::fmt(self, f)
            }
        }
    )+};
}

debug_as_display!(Error, KeyError, ReadError);
