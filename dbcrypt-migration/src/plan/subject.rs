//! A request, matched to the database.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use dbcrypt_core::database::{Column, Dependent, DependentKind, Surroundings};
use dbcrypt_core::state::catalog::Entry;
use dbcrypt_core::state::declarations::Declarations;
use dbcrypt_core::state::keys;
use dbcrypt_core::{Checksum, ColumnName, Keyring};

use dbcrypt_erasure::Operator;

use super::columns::{EncryptedColumn, EncryptedTable, SkippedColumn};
use super::intent::Intent;
use super::{Effects, Labels, NeedsKeys, guards};
use crate::report::{Doubt, Obstacle};
use crate::run::{Allowed, ManagedKeys};
use crate::{Error, PurgeAction};

/// A request, matched to the database.
pub(crate) struct Subject<'a> {
    pub intent: Intent<'a>,
    pub effects: Effects,
    pub is_dry_run: bool,
    /// `None` if none is configured, or the operation uses none.
    pub keyring: Option<Keyring>,
    /// `keyring`, followed by the retired keys that can be opened, whether kept or stored.
    pub with_kept_keys: Option<Keyring>,
    /// `None` if the database is not managed.
    pub managed: Option<ManagedKeys>,
    /// Whether the first key is a managed key that does not write yet. It is brought in before any value changes.
    pub brings_key: bool,
    pub is_unattended: bool,
    pub tables: Vec<PlannedTable>,
    /// Columns of the request that are not in `tables`.
    pub skipped: Vec<SkippedColumn>,
    /// Values of the request that this connection cannot see.
    pub gaps: Vec<Doubt>,
    /// The entries of the catalog whose columns do not exist.
    pub absent: BTreeSet<ColumnName>,
    pub labels: Labels,
    pub declarations: Declarations,
    /// What the operator has accepted with `--allow`.
    pub allowed: Allowed,
    pub records: Vec<keys::Record>,
    /// The catalog, as it was stored.
    pub recorded: BTreeMap<ColumnName, Entry>,
    pub ignored: Vec<ColumnName>,
    /// The entries whose values an encryption folds to lower case.
    pub folded: BTreeSet<ColumnName>,
    pub is_installed: bool,
    pub uses_registry: bool,
    /// What a purge was told to do with these entries' columns.
    pub choices: Vec<(ColumnName, PurgeAction)>,
    /// Or why there is none. That stops only an operation which turns out to need it.
    pub erasure_store: Result<Operator, String>,
}

/// A table with the columns that an operation works on.
pub(crate) struct PlannedTable {
    pub encrypted: EncryptedTable,
    /// Its other encrypted columns, which must stay as they are.
    pub bystanders: Vec<Column>,
    /// The columns that its encrypted columns are bound to.
    pub owners: Vec<String>,
    pub surroundings: Surroundings,
}

impl Deref for PlannedTable {
    type Target = EncryptedTable;

    fn deref(&self) -> &EncryptedTable {
        &self.encrypted
    }
}

impl PlannedTable {
    /// What acts on an update or a delete, other than guards.
    pub fn meddlers(&self) -> impl Iterator<Item = &Dependent> {
        self.surroundings.dependents.iter().filter(|dependent| {
            let fires =
                dependent.firing().is_some_and(|firing| firing.on_update || firing.on_delete);
            fires && !guards::is_guard(dependent) || dependent.kind == DependentKind::Replacement
        })
    }

    pub fn may_alter_values(&self) -> bool {
        self.surroundings.hides_triggers || self.meddlers().next().is_some()
    }

    pub fn guards(&self, column: Option<&Column>) -> Vec<&Dependent> {
        guards::of(&self.table, &self.surroundings.dependents, column)
    }
}

impl Subject<'_> {
    pub fn first_key(&self) -> Option<Checksum> {
        self.keyring.as_ref().map(|keyring| keyring.first().checksum())
    }

    pub fn held_keys(&self) -> Vec<Checksum> {
        self.keyring.as_ref().map(Keyring::checksums).unwrap_or_default()
    }

    /// The held keys, without one that is yet to be brought in, which differs from plan to plan.
    pub fn existing_keys(&self) -> Vec<Checksum> {
        self.held_keys().into_iter().skip(self.brings_key.into()).collect()
    }

    /// Whether a managed database has this key, in any role.
    pub fn is_stored(&self, key: Checksum) -> bool {
        self.managed.as_ref().is_some_and(|managed| managed.stored.find(key).is_some())
    }

    pub fn columns(&self) -> impl Iterator<Item = (&PlannedTable, &EncryptedColumn)> {
        self.tables.iter().flat_map(|table| table.columns.iter().map(move |column| (table, column)))
    }

    /// Whether it has no key, and so can only pass where no value needs one.
    pub fn lacks_its_key(&self) -> bool {
        self.keyring.is_none() && self.effects.needs_keys == NeedsKeys::ForValues
    }

    /// The keys that it is to retire.
    pub fn retiring(&self) -> Vec<Checksum> {
        match self.intent {
            Intent::Retire(key) => vec![key],
            _ => self.held_keys().into_iter().skip(1).filter(|_| self.effects.retires).collect(),
        }
    }

    /// The key that it encrypts under.
    pub fn write_key(&self) -> Option<Checksum> {
        self.first_key().filter(|_| self.effects.seals)
    }

    pub fn store(&self) -> Result<&Operator, Error> {
        self.erasure_store
            .as_ref()
            .map_err(|why| Obstacle::ErasureStore { why: why.clone() }.into())
    }

    pub fn has_erasable_column(&self) -> bool {
        self.columns().any(|(_, own)| own.entry.erasable().is_some())
    }

    pub fn folds(&self, column: &EncryptedColumn) -> bool {
        self.folded.contains(&column.entry.name)
    }

    pub fn purge_action(&self, column: &EncryptedColumn) -> PurgeAction {
        match self.choices.iter().find(|(name, _)| *name == column.entry.name) {
            Some((_, action)) => *action,
            None if column.column.nullable => PurgeAction::SetNull,
            None => PurgeAction::DeleteRow,
        }
    }
}
