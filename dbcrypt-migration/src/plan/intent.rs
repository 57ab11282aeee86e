//! What an operation is asked to do.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::time::Duration;

use dbcrypt_core::state::Options;
use dbcrypt_core::{Checksum, ColumnName};

use super::Effects;
use super::changes::Import;

/// What an operation hands to the inspection.
pub(crate) struct Request<'a> {
    pub intent: Intent<'a>,
    pub effects: Effects,
    /// `TABLE.COLUMN`s. None means every encrypted column.
    pub columns: &'a [String],
}

/// The operation, with its own arguments.
#[allow(clippy::large_enum_variant, reason = "a run has only one")]
pub(crate) enum Intent<'a> {
    Encrypt(Encryption),
    Decrypt,
    Bind(ToBind<'a>),
    Rotate(Rotation),
    Relabel { from: &'a str },
    Purge { all: bool, erased: bool, choices: &'a [(String, PurgeAction)] },
    Verify { is_tolerant: bool },
    Retire(Checksum),
    Recover,
    Forget(Checksum),
    Erase,
    Reconcile,
    Guard,
    Index,
    Register { label: &'a str },
    Status,
    Show,
    Mask(Masking<'a>),
    Manage,
    Unmanage,
    Rewrap,
}

/// Which values are to get their row's owner.
pub(crate) enum ToBind<'a> {
    Unbound,
    /// Those of one owner in the rows of another.
    Moved {
        from: &'a str,
        to: &'a str,
    },
    AllMoved,
}

pub(crate) struct Encryption {
    /// For columns that no entity declares yet. An empty label stands for the column's default.
    pub options: Options,
    pub lowercase: bool,
    /// Whether it may change the columns' types.
    pub alter: bool,
    pub import: Option<Import>,
}

pub(crate) struct Masking<'a> {
    /// What the operator takes the database's name to be.
    pub database: &'a str,
    /// Each column, with one of the values that it is to get.
    pub values: Vec<(ColumnName, &'a str)>,
}

pub(crate) struct Rotation {
    pub mode: RotationMode,
    pub replacing: Option<Checksum>,
    /// Whether the operator has called the other keys old, and the first one new.
    pub names_old_keys: bool,
    /// Whether values that were encrypted twice are to lose a layer.
    pub repairs: bool,
    /// With managed keys: it first makes a key, if the write key is at least this old.
    pub generates_after: Option<Duration>,
    /// The keys that some value was found under.
    pub met: Mutex<BTreeSet<Checksum>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RotationMode {
    Online,
    Atomic,
    /// It is rolled back, so it ignores instances and other operations.
    Rehearsal,
}

impl Intent<'_> {
    pub fn generates_after(&self) -> Option<Duration> {
        if let Self::Rotate(rotation) = self { rotation.generates_after } else { None }
    }

    pub fn purges_erased(&self) -> bool {
        matches!(self, Self::Purge { erased: true, .. })
    }

    /// Whether applications may go on writing while it runs.
    pub fn is_online(&self) -> bool {
        !matches!(self, Self::Mask(_))
            && self.rotation_mode().is_none_or(|mode| mode == RotationMode::Online)
    }

    pub fn rotation_mode(&self) -> Option<RotationMode> {
        if let Self::Rotate(rotation) = self { Some(rotation.mode) } else { None }
    }
}

/// What a purge does with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PurgeAction {
    /// Sets it to NULL.
    SetNull,
    /// Deletes its row.
    DeleteRow,
}
