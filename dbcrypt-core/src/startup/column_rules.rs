//! Works out what the schema and the catalog mean for each registered field.

use sea_orm::DbErr;

use super::Tables;
use super::checks::column_types;
use crate::cipher::format::MAGIC;
use crate::database::{Db, Limits};
use crate::field::protection::Protected;
use crate::field::session::ColumnRules;
use crate::state::catalog::{Entry, Pin};
use crate::state::counts;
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
            && only_key.is_some_and(|key| pin == Some(Pin::to(key, field.padding())));
        rules.paddings = entry.into_iter().flat_map(Entry::paddings).collect();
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

/// The catalog's columns that no field declares.
pub(super) fn undeclared(entries: &[Entry]) -> Vec<Protected> {
    let is_declared = |entry: &&Entry| {
        registry::fields().binary_search_by(|field| field.name().cmp(&entry.name)).is_ok()
    };
    entries.iter().filter(|entry| !is_declared(entry)).map(Protected::undeclared).collect()
}

/// For each field, whether its column has plaintext that a lookup or a unique index would miss. A unique index shows that for the
/// whole column at once. Without one, only the first rows are looked at.
pub(super) async fn have_plaintext(db: Db<'_>, tables: &Tables) -> Result<Vec<bool>, DbErr> {
    let mut answers = Vec::new();
    for field in registry::fields() {
        answers.push(
            match tables.readable(field.name()).filter(|(_, column)| {
                field.is_searchable()
                    && (column.unique && column.holds_values() || !field.accepts_plaintext())
            }) {
                None => false,
                Some(found @ (_, column)) if column.unique => {
                    !counts::share_prefix(db, found, MAGIC).await?
                }
                Some((table, column)) => {
                    let first = format!(
                        "(SELECT {} FROM {} LIMIT 1000) AS t",
                        column.quoted, table.with_children
                    );
                    db.any(
                        &first,
                        &format!(
                            "{} IS NOT NULL AND NOT ({})",
                            column.sql,
                            db.values().starts_with(column, MAGIC)
                        ),
                    )
                    .await?
                }
            },
        );
    }
    Ok(answers)
}

pub(super) fn from_schema(rules: &mut [ColumnRules], tables: &Tables, db: Db<'_>, limits: Limits) {
    for (rules, field) in rules.iter_mut().zip(registry::fields()) {
        let column = tables.find(field.name()).map(|(_, column)| column);
        rules.unfit =
            column.is_some_and(|column| !column_types::is_fit(db, column, field.storage()));
        let charset = column.and_then(|column| column.charset.as_deref());
        rules.is_narrow =
            column.is_some() && !matches!(charset, Some("ucs2" | "utf16" | "utf16le" | "utf32"));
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
