//! What a running operation tells the others of itself, and which two can run together.
//!
//! A claim is derived from the effects. One function decides whether two conflict, so a new operation needs no
//! rule for each pair.

use std::collections::BTreeSet;

use dbcrypt_core::Checksum;
use dbcrypt_core::state::operations;
use serde::{Deserialize, Serialize};

use super::{Destroys, Subject};

/// It is stored as JSON in the operation's lease.
#[derive(Serialize, Deserialize)]
pub(crate) struct Claim {
    pub operation: String,
    /// Its program, machine and process.
    pub actor: String,
    pub write_key: Option<Checksum>,
    pub held_keys: Vec<Checksum>,
    retiring: Vec<Checksum>,
    destroys: bool,
    /// Whether it has yet to change column types. A second such change would convert values twice.
    alters: bool,
    /// Whether it gives way to any other operation, as each instance's own rotation does.
    #[serde(skip)]
    yields: bool,
    /// Each by its table's full name, so that two names for one column are equal.
    columns: BTreeSet<String>,
    changes: BTreeSet<Aspect>,
}

/// What an operation can change about a column.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Aspect {
    Values,
    Entry,
    /// Its type, its guard and its index.
    Definition,
    /// Which of its values an erasure reaches.
    Secrets,
}

impl Claim {
    pub fn of(operation: &str, subject: &Subject<'_>, alters: bool) -> Self {
        let effects = subject.effects;
        let aspects = [
            (effects.changes_values(), Aspect::Values),
            (effects.catalogs, Aspect::Entry),
            (effects.defines || alters, Aspect::Definition),
            (effects.uses_erasure_store() && effects.writes(), Aspect::Secrets),
        ];
        let columns = subject.columns();
        Self {
            operation: operation.into(),
            actor: operations::actor(),
            write_key: subject.write_key(),
            held_keys: subject.held_keys(),
            retiring: subject.retiring(),
            // An erasure takes nothing that a rotation needs.
            destroys: !matches!(effects.destroys, Destroys::Nothing | Destroys::Secrets)
                || effects.stores_keys,
            yields: subject.is_unattended,
            alters,
            columns: columns
                .map(|(own, column)| format!("{}.{}", own.table.name, column.column.name))
                .collect(),
            changes: aspects.into_iter().filter_map(|(is, aspect)| is.then_some(aspect)).collect(),
        }
    }

    /// A claim that cannot be read, as from a later release, conflicts with every other.
    pub fn parse(json: &str) -> Self {
        serde_json::from_str(json).unwrap_or_else(|_| Self {
            operation: "an-unknown-operation".into(),
            actor: "another release".into(),
            write_key: None,
            held_keys: Vec::new(),
            retiring: Vec::new(),
            destroys: true,
            alters: false,
            yields: false,
            columns: BTreeSet::new(),
            changes: BTreeSet::new(),
        })
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    /// Whether both do the same to whichever columns they share, as a rerun does after a kill.
    pub fn is_same_work(&self, other: &Self) -> bool {
        (&self.operation, self.write_key) == (&other.operation, other.write_key)
            && !(self.alters || other.alters)
            && (!self.destroys || self.held_keys == other.held_keys)
    }

    pub fn conflicts_with(&self, other: &Self) -> bool {
        // Of two rotations to different keys the later one wins: it closes the earlier one's key.
        let are_rotations = self.operation == other.operation && !self.retiring.is_empty();
        if self.is_same_work(other) || are_rotations {
            return self.yields;
        }
        let takes_key = |one: &Self, two: &Self| {
            one.retiring.iter().any(|key| two.write_key == Some(*key) || two.retiring.contains(key))
        };
        self.yields
            || self.destroys
            || other.destroys
            || takes_key(self, other)
            || takes_key(other, self)
            || !self.columns.is_disjoint(&other.columns)
                && !self.changes.is_disjoint(&other.changes)
    }
}
