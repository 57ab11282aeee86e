//! Works out what the schema and the catalog mean for each registered field.

use super::Tables;
use super::checks::column_types;
use crate::database::{Db, Limits};
use crate::field::session::ColumnRules;
use crate::state::catalog::{Entry, Pin};
use crate::{Keyring, registry};

pub(super) fn none() -> Vec<ColumnRules> {
    vec![ColumnRules::default(); registry::fields().len()]
}

pub(super) fn from_catalog(rules: &mut [ColumnRules], entries: &[Entry], keyring: &Keyring) {
    let only_key = (keyring.keys().len() == 1).then(|| keyring.first().checksum());
    for (rules, field) in rules.iter_mut().zip(registry::fields()) {
        let entry = entries.iter().find(|entry| entry.name == *field.name());
        let pin = entry.and_then(|entry| entry.pin);
        rules.pinned = pin.is_some();
        rules.pin_is_fixed = rules.written_padding.is_none()
            && only_key.is_some_and(|key| pin == Some(Pin::Key(key, field.padding())));
        rules.paddings = entry
            .into_iter()
            .flat_map(Entry::paddings)
            .filter(|padding| padding.is_some())
            .collect();
        rules.pin_is_plaintext = pin == Some(Pin::Plaintext);
        rules.blocked =
            pin == Some(Pin::Blocked) || rules.pin_is_plaintext && !field.accepts_plaintext();
        // Where a newer program has switched `searchable` off, this one's lookups would miss rows.
        rules.pending =
            entry.is_some_and(|entry| entry.pending || entry.searchable != field.is_searchable());
        // Searchable values reveal which rows are equal. So only a start can switch this on; the
        // catalog can only switch it off.
        rules.searchable_for_others &= entry.is_some_and(|entry| entry.searchable);
    }
}

pub(super) fn from_schema(rules: &mut [ColumnRules], tables: &Tables, db: Db<'_>, limits: Limits) {
    for (rules, field) in rules.iter_mut().zip(registry::fields()) {
        let column = tables.find(field.name()).map(|(_, column)| column);
        rules.unfit =
            column.is_some_and(|column| !column_types::is_fit(db, column, field.storage()));
        let capacity =
            column.filter(|column| column.holds_values()).and_then(|column| column.capacity);
        if db.server().may_truncate() {
            // On a lenient server the width is never taken on trust, since it may have changed.
            rules.check_over = Some(capacity.filter(|_| !limits.lenient).unwrap_or(0));
            rules.refuse_over = Some(limits.statement_bytes);
        } else {
            // The server refuses what is too long, and pads what is too short.
            rules.refuse_over = capacity.filter(|capacity| *capacity == 0);
        }
    }
}
