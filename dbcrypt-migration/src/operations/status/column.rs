//! The status of one column.

use std::collections::BTreeMap;

use dbcrypt_core::cipher::format::{Kind, Storage};
use dbcrypt_core::database::{Db, Dependent, Table};
use dbcrypt_core::plural::Count;
use dbcrypt_core::startup::checks::column_types;
use dbcrypt_core::state::catalog::{Pin, PinnedForm, StoredAs};
use dbcrypt_core::state::counts;
use dbcrypt_core::{Checksum, StatementError, escape, index};

use crate::plan::columns::EncryptedColumn;
use crate::plan::{guards, indexes};
use crate::{ColumnStatus, Error};

/// Counts the column's values by key, and adds what needs attention to `notes`.
pub(super) async fn status(
    db: Db<'_>,
    (table, triggers): (&Table, &[Dependent]),
    own: &EncryptedColumn,
    current_key: Option<Checksum>,
    notes: &mut Vec<String>,
) -> Result<ColumnStatus, Error> {
    let counts = counts::take(db, &table.source, &own.column).await?;
    let mut is_off_pin = false;
    if let Some(Pin::Fixed(PinnedForm { key: pin, .. })) = own.entry.pin {
        notes.extend(counts.off_pin(&own.name, pin));
        is_off_pin = counts.has_other_key_than(pin);
    }
    if let Some(Pin::Moving { to: PinnedForm { key, .. }, .. }) = own.entry.pin {
        notes.push(format!(
            "{} is unique, and is on its way to key {key}; `dbcrypt rotate` takes it on from there",
            own.name
        ));
        is_off_pin = true;
    }
    if own.entry.pin == Some(Pin::Blocked) {
        notes.push(format!(
            "{} is unique and takes no writes: {}",
            own.name,
            StatementError::RotationNeeded
        ));
    }
    let storage = own.entry.stored_as.map(StoredAs::storage).or(own.storage());
    notes.extend(column_types::complaints(
        db,
        &own.name,
        &own.column,
        storage.unwrap_or(Storage::Binary),
    ));
    let mut by_key = BTreeMap::new();
    counts
        .encrypted
        .iter()
        .for_each(|(header, count)| *by_key.entry(header.checksum).or_default() += count);
    let current = current_key.and_then(|key| by_key.get(&key).copied()).unwrap_or(0);
    let lacking = |property| -> u64 {
        counts
            .encrypted
            .iter()
            .filter(|(header, _)| !header.is(property))
            .map(|(_, count)| count)
            .sum()
    };
    let (pad, binding) = (own.entry.padding.bytes(), own.entry.binding.as_ref());
    let unbound = binding.map_or(0, |_| lacking(Kind::is_bound));
    if unbound > 0 {
        notes.push(format!(
                        "{} has {} with no owner. If it is being bound, run `dbcrypt bind {}`; if that was done, someone has put old values back",
                        own.name, Count(unbound, "value"),
                        escape::argument(&own.name)
                    ));
    }
    if let (Some(_), values @ 1..) = (own.entry.erasable(), lacking(Kind::is_erasable) - unbound) {
        let (values, name) = (Count(values, "value"), escape::argument(&own.name));
        notes.push(format!(
            "{} has {values} that no erasure reaches; run `dbcrypt bind {name}`",
            own.name
        ));
    }
    let index = own.entry.index;
    let is_misindexed =
        counts.encrypted.iter().any(|(header, _)| header.is(Kind::is_indexed) != index.is_some())
            || has_other_index(db, table, own).await?;
    Ok(ColumnStatus {
        index: index.map(|index| index.to_string()),
        needs_database_index: index.is_some()
            && !indexes::has_index(db, table, &own.column).await?,
        pad,
        bound_to: binding.map(|binding| binding.owner.clone()),
        unbound,
        column: own.name.clone(),
        label: own.entry.label.clone(),
        searchable: own.entry.searchable,
        guarded: guards::are_complete(&guards::of(table, triggers, Some(&own.column))),
        needs_rotation: own.entry.pending
            || !own.entry.former_paddings.is_empty()
            || pad.is_some() && lacking(Kind::is_padded) > 0
            || is_misindexed
            || is_off_pin
            || own.entry.pin == Some(Pin::Blocked) && by_key.len() > 1,
        current,
        old: by_key.values().sum::<u64>() - current,
        plaintext: counts.plaintext,
        null: counts.null,
        by_key,
    })
}

/// Whether the column has an index, and a value that does not name it.
async fn has_other_index(db: Db<'_>, table: &Table, own: &EncryptedColumn) -> Result<bool, Error> {
    let Some(index) = own.entry.index else { return Ok(false) };
    let condition = format!(
        "{} AND {} <> {}",
        own.looks_encrypted_sql(db),
        db.values().slice(&own.column, index::OFFSET + 1, index::NAME_DIGITS),
        db.values().literal(&own.column, index.name().as_bytes())
    );
    Ok(db.any(&table.source, &condition).await?)
}
