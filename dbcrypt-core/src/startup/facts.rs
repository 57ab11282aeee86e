//! Works out what the schema and the catalog mean for each registered field.

use crate::dialect::{Dialect, Limits};
use crate::registry;
use crate::session::Facts;
use crate::state::catalog::{Entry, Pin};
use crate::state::reconcile::Tables;

pub(super) fn none() -> Vec<Facts> {
    vec![Facts::default(); registry::fields().len()]
}

pub(super) fn from_catalog(facts: &mut [Facts], entries: &[Entry]) {
    for (facts, field) in facts.iter_mut().zip(registry::fields()) {
        let entry = entries.iter().find(|entry| entry.name == *field.name());
        let pin = entry.and_then(|entry| entry.pin);
        facts.pinned = pin.is_some();
        facts.blocked =
            pin == Some(Pin::Blocked) || pin == Some(Pin::Plaintext) && !field.accepts_plaintext();
        // Where a newer program has switched `searchable` off, this one's lookups would miss rows.
        facts.pending =
            entry.is_some_and(|entry| entry.pending || entry.searchable != field.is_searchable());
    }
}

pub(super) fn from_schema(
    facts: &mut [Facts],
    tables: &Tables,
    dialect: &dyn Dialect,
    limits: Limits,
) {
    for (facts, field) in facts.iter_mut().zip(registry::fields()) {
        let column = tables
            .find(field.name())
            .map(|(_, column)| column)
            .filter(|column| column.holds_values());
        let capacity = column.and_then(|column| column.capacity);
        if dialect.may_truncate() {
            // On a lenient server the width is never taken on trust, since it may have changed.
            facts.check_over = Some(capacity.filter(|_| !limits.lenient).unwrap_or(0));
            facts.refuse_over = Some(limits.statement_bytes);
        } else {
            // The server refuses what is too long, and pads what is too short.
            facts.refuse_over = capacity.filter(|capacity| *capacity == 0);
        }
    }
}
