//! Brings the catalog in line with the registry, without overturning what running instances use.

use super::Tables;
use super::checks::Findings;
use crate::cipher::envelope::Padding;
use crate::cipher::format::Kind;
use crate::database::Absence;
use crate::registry::{self, Field};
use crate::state::catalog::{self, Entry, Pin, PinnedForm};
use crate::state::counts::{self, ValueCounts};
use crate::state::declarations::{self, Declarations};
use crate::state::leases::{self, Lease, Usage};
use crate::state::{Lock, keys};
use crate::{Error, Keyring};

/// Records the registered fields. Call it after the checks. `program` is given at a start.
///
/// Returns how each of them is to be written, which can depend on the other instances.
pub async fn record(
    lock: &Lock,
    tables: &Tables,
    findings: &Findings,
    keyring: &Keyring,
    (process, program): (&str, Option<&str>),
) -> Result<Vec<Usage>, Error> {
    let db = lock.db();
    let (recorded, others) = (catalog::load(db).await?, leases::of_others(db, process).await?);
    let (mut usages, mut followed) = (Vec::new(), Vec::new());
    for same_column in registry::fields().chunk_by(|a, b| a.name() == b.name()) {
        let (field, name) = (same_column[0], same_column[0].name());
        let known = recorded.iter().find(|known| known.name == *name);
        let users = || others.iter().filter_map(|lease| Some((&lease.name, lease.usage(name)?)));
        if let Some(known) = known.filter(|known| known.label != field.label())
            && let Some((instance, _)) = users().next().filter(|_| tables.find(name).is_some())
        {
            return Err(Error::setup(format!(
                "instance {instance} is running with the label {:?} for {name}; give the field that `label`, or stop that instance and let its lease run out",
                known.label
            )));
        }
        let is_searchable = known.is_some_and(|known| known.searchable);
        let mut for_others = false;
        // Another instance's lookups know its own padding and the catalog's, and no third.
        let is_disputed = tables.find(name).is_some()
            && users().any(|(_, usage)| usage.padding != field.padding());
        let mut padding =
            known.filter(|_| is_disputed).map_or(field.padding(), |known| known.padding);
        match users().find(|(_, usage)| usage.searchable) {
            Some((instance, _)) if is_searchable && !field.is_searchable() => {
                tracing::warn!(
                    "{name} stays searchable, and is written so, while instances such as {} search it",
                    crate::escape::line(instance)
                );
                (for_others, padding) = (true, known.map_or(padding, |known| known.padding));
            }
            _ => {
                record_column(
                    lock,
                    tables,
                    (same_column, padding),
                    (known, findings),
                    keyring,
                    &others,
                )
                .await?;
            }
        }
        followed.extend((!for_others && padding == field.padding()).then_some(field));
        usages.extend(same_column.iter().map(|field| Usage {
            searchable_for_others: for_others,
            written_padding: padding,
            ..field.usage()
        }));
    }
    if !usages.is_empty() {
        record_declarations(lock, tables, (keyring, &followed), program).await?;
    }
    Ok(usages)
}

/// Confirms the options of the fields that the catalog now follows. With a `program`, it also notes
/// that this program declares the registered fields.
async fn record_declarations(
    lock: &Lock,
    tables: &Tables,
    (keyring, followed): (&Keyring, &[&Field]),
    program: Option<&str>,
) -> Result<(), Error> {
    let declare = |all: &mut Declarations| {
        for field in followed {
            all.entry(field.name().clone()).or_default().confirm(
                keyring,
                field.name(),
                &field.entry(),
            );
        }
        let Some(program) = program else { return };
        for field in registry::columns() {
            let declaration = all.entry(field.name().clone()).or_default();
            declaration.programs.insert(program.into());
            field.describe(declaration);
            declaration.checked_label = tables.find(field.name()).map(|_| field.label().into());
        }
    };
    if !declarations::update(lock, declare).await? && program.is_some() {
        tracing::warn!(
            "this role cannot create or write {}, so a start will not notice lost attributes; run a new CreateStateTables migration, and grant the role that table",
            declarations::TABLE
        );
    }
    Ok(())
}

async fn record_column(
    lock: &Lock,
    tables: &Tables,
    (same_column, padding): (&[&Field], Padding),
    (known, findings): (Option<&Entry>, &Findings),
    keyring: &Keyring,
    others: &[Lease],
) -> Result<(), Error> {
    let db = lock.db();
    let mut entry = same_column[0].entry();
    entry.options.padding = padding;
    let is_oddly_padded = entry.searchable && findings.oddly_padded.contains(&entry.name);
    let former = known.map_or(Padding::NONE, |known| known.padding);
    entry.former_paddings = known
        .into_iter()
        .flat_map(Entry::paddings)
        .chain([former])
        .filter(|own| *own != padding)
        .collect();
    let column = tables.find(&entry.name).map(|(_, column)| column);
    let unique = entry.searchable
        && (same_column.iter().any(|field| field.is_unique())
            || column.is_some_and(|column| column.unique)
            || findings.indirectly_unique.contains(&entry.name));
    entry.options.accept_plaintext = same_column.iter().any(|field| field.accepts_plaintext());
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
            Some(Pin::Fixed(_)) => findings.mixed.contains(&entry.name),
            Some(Pin::Moving { .. }) => false,
            Some(Pin::Plaintext) => !entry.accept_plaintext,
            Some(Pin::Blocked) | None => true,
        };
    if switched || unpinned || entry.pending || former != padding || is_oddly_padded {
        // Save first: that blocks the writers which follow the pin, so the count cannot change.
        catalog::save_but_for_pin(lock, &entry).await?;
        let (counts, complete) = match tables.readable(&entry.name) {
            Some((table, column)) => {
                (counts::take(db, &table.with_children, column).await?, table.hidden.is_none())
            }
            None => (ValueCounts::default(), column.is_none_or(|column| column.readable)),
        };
        let is_unused = others.iter().all(|lease| lease.usage(&entry.name).is_none());
        let is_uniform = counts
            .encrypted
            .iter()
            .all(|(header, _)| known.is_none() && header.is(Kind::is_padded));
        if complete && is_unused && is_uniform {
            entry.former_paddings.clear();
        }
        entry.pending = is_oddly_padded
            || is_pending(&entry, &counts, others, switched)
            || !complete && (entry.pending || known.is_some() && switched);
        if unique {
            let records = keys::load(db).await?;
            let is_retired =
                |key| records.iter().any(|record| record.checksum == key && !record.is_active());
            entry.pin = Some(match pin_for(same_column[0], &entry, &counts, keyring) {
                Pin::Fixed(form) if is_retired(form.key) => Pin::Blocked,
                pin => pin,
            });
            if let Some(Pin::Fixed(PinnedForm { padding: pinned, .. })) = entry.pin
                && pinned != padding
            {
                entry.former_paddings.insert(pinned);
            }
        }
        catalog::save(lock, &entry).await?;
    } else if known.is_some_and(|known| known.pin != entry.pin) {
        catalog::save(lock, &entry).await?;
    } else if known != Some(&entry) {
        catalog::save_but_for_pin(lock, &entry).await?;
    }
    if entry.pending {
        let consequence = if entry.searchable { "; until then, lookups on it fail" } else { "" };
        tracing::warn!(
            "{} was switched on {}, so it needs a rotation: run `dbcrypt rotate`{consequence}",
            if is_oddly_padded { "`pad`" } else { "`searchable`" },
            entry.name
        );
    } else if !entry.former_paddings.is_empty() {
        tracing::warn!(
            "`pad` was changed on {}; run `dbcrypt rotate` to pad its values anew",
            entry.name
        );
    }
    Ok(())
}

fn is_pending(entry: &Entry, counts: &ValueCounts, others: &[Lease], switched: bool) -> bool {
    let storage = entry.stored_as.map(catalog::StoredAs::storage);
    let stored = counts.encrypted.iter().any(|(header, _)| {
        header.kind().map(Kind::is_searchable) != Some(entry.searchable)
            || Some(header.storage) != storage
            || entry.searchable
                && header.is(Kind::is_padded)
                && !entry.paddings().any(Padding::is_some)
    });
    let still_written = others.iter().filter_map(|lease| lease.usage(&entry.name)).any(|usage| {
        usage.searchable != entry.searchable && (switched || !usage.searchable_for_others)
    });
    stored || still_written
}

fn pin_for(field: &Field, entry: &Entry, counts: &ValueCounts, keyring: &Keyring) -> Pin {
    match (&counts.encrypted[..], counts.plaintext) {
        _ if entry.pending => Pin::Blocked,
        ([], 0) if !field.usage().write_plaintext => {
            Pin::to(keyring.first().checksum(), entry.padding)
        }
        ([], _) => Pin::Plaintext,
        (_, 0) if let Some(moving @ Pin::Moving { .. }) = entry.pin => moving,
        ([(header, _)], 0) => padding_of(entry, header.is(Kind::is_padded))
            .map_or(Pin::Blocked, |padding| Pin::to(header.checksum, padding)),
        _ => Pin::Blocked,
    }
}

/// The one padding that a unique column's values have. Their headers do not show its size.
fn padding_of(entry: &Entry, are_padded: bool) -> Option<Padding> {
    let mut possible = entry.paddings().filter(|padding| padding.is_some());
    match entry.pin {
        _ if !are_padded => Some(Padding::NONE),
        Some(Pin::Fixed(form)) if form.padding.is_some() => Some(form.padding),
        _ => possible.next().filter(|_| possible.next().is_none()),
    }
}
