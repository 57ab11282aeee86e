//! The keys that stored values name, which the state tables may not know after a restore.

use std::collections::BTreeSet;

use super::Subject;
use crate::cipher::envelope::Form;
use crate::database::{Column, Table};
use crate::registry::Field;
use crate::state::catalog::{Pin, PinnedForm};
use crate::state::counts;
use crate::{Checksum, Error};

/// The keys of the column's values that have no record. Fails if the keyring lacks one.
///
/// A column that is new to the catalog is counted in full. In one that is not, a single value of an
/// unknown key is damage that must not stop every start, so only a whole `sample` of them counts.
pub(super) async fn unrecorded(
    subject: &Subject<'_>,
    field: &Field,
    (table, column): (&Table, &Column),
    sample: &BTreeSet<Checksum>,
) -> Result<BTreeSet<Checksum>, Error> {
    let is_new = subject.entry(field.name()).is_none() || subject.records.is_empty();
    let named = if is_new {
        let counts = counts::take(subject.db, &table.with_children, column).await?;
        counts.encrypted.iter().map(|(header, _)| header.checksum).collect()
    } else {
        sample.clone()
    };
    let is_unrecorded =
        |key: &&Checksum| !subject.records.iter().any(|record| record.checksum == **key);
    let (held, lacking): (BTreeSet<_>, BTreeSet<Checksum>) =
        named.iter().filter(is_unrecorded).partition(|key| subject.keyring.find(**key).is_some());
    match lacking.first().filter(|_| is_new || lacking == named) {
        Some(checksum) => Err(Error::MissingKey {
            checksum: *checksum,
            held: subject.keyring.checksums(),
            column: Some(field.name().clone()),
        }),
        None => Ok(held),
    }
}

/// Whether a unique column has values under a key that is not its pin. The index cannot match those
/// with new values.
pub(super) async fn leave_pin(
    subject: &Subject<'_>,
    field: &Field,
    found: (&Table, &Column),
) -> Result<bool, Error> {
    let (db, name) = (subject.db, field.name());
    let Some(Pin::Fixed(PinnedForm { key: pin, padding })) =
        subject.entry(name).and_then(|entry| entry.pin)
    else {
        return Ok(false);
    };
    let kind = Form { searchable: true, padding, ..Form::default() }.kind();
    if counts::share_prefix(db, found, &field.storage().prefix(pin, kind)).await? {
        return Ok(false);
    }
    let counts = counts::take(db, &found.0.with_children, found.1).await?;
    // A rotation may have moved the pin and all values since the catalog was read.
    let catalog = crate::state::catalog::load(db).await?;
    if !catalog.iter().any(|entry| entry.name == *name && entry.pin == Some(Pin::to(pin, padding)))
    {
        return Ok(false);
    }
    for complaint in counts.off_pin(name, pin) {
        tracing::warn!("{complaint}");
    }
    Ok(counts.has_other_key_than(pin)
        || counts.encrypted.iter().any(|(header, _)| header.kind() != Some(kind)))
}
