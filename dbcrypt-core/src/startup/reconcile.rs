//! Brings the catalog in line with the registry, and notices what has changed under a field.

use super::Tables;
use crate::cipher::ColumnCipher;
use crate::database::{Absence, Db};
use crate::registry::{self, Field};
use crate::state::catalog::{self, Entry, Pin};
use crate::state::counts::{self, ValueCounts};
use crate::state::leases::{self, Lease};
use crate::{ColumnName, Error, Keyring};

/// How far into a column that is already in the catalog a start looks for a value to try.
const SAMPLE_ROWS: u32 = 1000;

/// Checks the registered fields against the database, changing nothing.
pub async fn check(
    db: Db<'_>,
    tables: &Tables,
    recorded: &[Entry],
    keyring: &Keyring,
) -> Result<(), Error> {
    for same_column in registry::fields().chunk_by(|a, b| a.name() == b.name()) {
        let field = same_column[0];
        let name = field.name();
        if tables.find(name).is_none() {
            continue;
        }
        if same_column.iter().any(|other| {
            (other.label(), other.is_searchable()) != (field.label(), field.is_searchable())
        }) {
            return Err(Error::setup(format!(
                "two entities declare {name} with different `label` or `searchable`; make them agree"
            )));
        }
        if same_column.iter().any(|field| field.is_in_relation()) {
            return Err(Error::setup(format!(
                "{name} is part of a relation, and a key that joins tables cannot be encrypted"
            )));
        }
        if let Some((table, column)) = tables.readable(name) {
            let known = recorded.iter().find(|entry| entry.name == *name);
            let within = known.filter(|entry| entry.label == field.label()).map(|_| SAMPLE_ROWS);
            check_label(
                tables,
                name,
                field.label(),
                &counts::sample(db, table, column, within).await?,
                recorded,
                keyring,
            )?;
        }
    }
    Ok(())
}

/// Fails if `values` do not open under `label`, and do under one that the catalog remembers.
fn check_label(
    tables: &Tables,
    name: &ColumnName,
    label: &str,
    values: &[Vec<u8>],
    recorded: &[Entry],
    keyring: &Keyring,
) -> Result<(), Error> {
    if values.is_empty() || opens(label, values, keyring) {
        return Ok(());
    }
    // A value that was copied from a neighbour is damage, not a rename.
    let in_use = |entry: &Entry| {
        tables.find(&entry.name).is_some()
            && registry::fields()
                .iter()
                .any(|field| *field.name() == entry.name && field.label() == entry.label)
    };
    match label_of(values, recorded.iter().filter(|entry| !in_use(entry)), keyring) {
        Some(label) => Err(Error::Renamed { column: name.clone(), label: label.into() }),
        None => Ok(()),
    }
}

/// The first of the entries' labels under which one of `values` opens.
pub fn label_of<'a>(
    values: &[Vec<u8>],
    entries: impl Iterator<Item = &'a Entry>,
    keyring: &Keyring,
) -> Option<&'a str> {
    entries.map(|entry| entry.label.as_str()).find(|label| opens(label, values, keyring))
}

fn opens(label: &str, values: &[Vec<u8>], keyring: &Keyring) -> bool {
    let cipher = ColumnCipher::new(keyring, label);
    values.iter().any(|value| cipher.open(value).is_ok())
}

/// Records the registered fields. Call it under the state lock, after [`check`].
pub async fn record(
    db: Db<'_>,
    tables: &Tables,
    recorded: &[Entry],
    keyring: &Keyring,
    process: &str,
) -> Result<(), Error> {
    let mut others = leases::live(db).await?;
    others.retain(|lease| lease.process != process && lease.replaced.is_none());
    for same_column in registry::fields().chunk_by(|a, b| a.name() == b.name()) {
        let mut entry = same_column[0].entry();
        let known = recorded.iter().find(|known| known.name == entry.name);
        let column = tables.find(&entry.name).map(|(_, column)| column);
        let unique = entry.searchable
            && (same_column.iter().any(|field| field.is_unique())
                || column.is_some_and(|column| column.unique));
        entry.accept_plaintext = same_column.iter().any(|field| field.accepts_plaintext());
        entry.never_attached = db.is_embedded()
            && column.is_none()
            && known.is_none_or(|known| known.never_attached)
            && db.schema().absence(db, &entry.name).await? == Absence::Detached;
        entry.pending = known.is_some_and(|known| known.pending);
        entry.pin = known.and_then(|known| known.pin).filter(|_| entry.searchable);

        let switched = known.map_or(entry.searchable, |known| {
            known.searchable != entry.searchable
                || entry.searchable && known.stored_as != entry.stored_as
        });
        let unpinned = unique
            && match entry.pin {
                Some(Pin::Key(_)) => false,
                Some(Pin::Plaintext) => !entry.accept_plaintext,
                Some(Pin::Blocked) | None => true,
            };
        if switched || unpinned || entry.pending {
            // Saving first keeps writers that follow the pin out of the way of the count.
            catalog::save(db, &entry).await?;
            let (counts, complete) = match tables.readable(&entry.name) {
                Some((table, column)) => {
                    (counts::take(db, &table.with_children, column).await?, table.hidden.is_none())
                }
                None => (ValueCounts::default(), column.is_none_or(|column| column.readable)),
            };
            entry.pending = is_pending(&entry, &counts, &others)
                || !complete && (entry.pending || known.is_some() && switched);
            if unique {
                entry.pin = Some(pin_for(same_column[0], &entry, &counts, keyring));
            }
            catalog::save(db, &entry).await?;
        } else if known != Some(&entry) {
            catalog::save(db, &entry).await?;
        }
        if entry.pending {
            let consequence =
                if entry.searchable { "; until then, lookups on it fail" } else { "" };
            tracing::warn!(
                "`searchable` was switched on {}, so it needs a rotation: run `dbcrypt rotate`{consequence}",
                entry.name
            );
        }
    }
    Ok(())
}

fn is_pending(entry: &Entry, counts: &ValueCounts, others: &[Lease]) -> bool {
    let storage = entry.stored_as.map(catalog::StoredAs::storage);
    let stored = counts
        .encrypted
        .iter()
        .any(|(header, _)| header.kind() != Some(entry.kind()) || Some(header.storage) != storage);
    let still_written = others
        .iter()
        .filter_map(|lease| lease.usage(&entry.name))
        .any(|usage| usage.searchable != entry.searchable);
    stored || still_written
}

fn pin_for(field: &Field, entry: &Entry, counts: &ValueCounts, keyring: &Keyring) -> Pin {
    match (&counts.encrypted[..], counts.plaintext) {
        _ if entry.pending => Pin::Blocked,
        ([], 0) if !field.usage().write_plaintext => Pin::Key(keyring.first().checksum()),
        ([], _) => Pin::Plaintext,
        ([(header, _)], 0) => Pin::Key(header.checksum),
        _ => Pin::Blocked,
    }
}
