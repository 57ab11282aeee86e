//! Whether a column's values are under the label that its field has.

use std::collections::BTreeSet;

use sea_orm::DbErr;

use crate::cipher::ColumnCipher;
use crate::cipher::envelope::Padding;
use crate::cipher::format::Header;
use crate::database::{Column, Db, Table};
use crate::registry::{self, Field};
use crate::startup::Tables;
use crate::state::catalog::Entry;
use crate::state::samples::{self, Sample};
use crate::{Cause, Checksum, Error, Keyring, lowercase};

/// How many of the values that do not open are tried under other labels.
const MOST_TRIED: usize = 200;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::startup) enum Depth {
    Sample,
    /// For a column that no start has seen yet. It is bounded too, so that a start stays short.
    Thorough,
}

#[derive(Default)]
pub(in crate::startup) struct Reading {
    /// The keys that the values name.
    pub keys: BTreeSet<Checksum>,
    /// The error, if even one opens under another label of the catalog.
    pub renamed: Option<Error>,
    /// Whether the field is `lowercase`, and a value is not.
    pub is_unfolded: bool,
    pub is_misspelled: bool,
    pub is_oddly_padded: bool,
    pub has_unbound: bool,
}

/// The sample: how many rows to look at, and how many values to take from them.
const SAMPLE: (u32, u32) = (1000, 32);
const THOROUGH: (u32, u32) = (100_000, 100_000);

/// Reads each of the fields' columns.
pub(in crate::startup) async fn read_all(
    db: Db<'_>,
    tables: &Tables,
    fields: &[(&Field, Depth)],
    catalog: &[Entry],
    keyring: &Keyring,
) -> Result<Vec<Reading>, DbErr> {
    // A value that was copied from a neighbour is damage, not a rename.
    let in_use: BTreeSet<_> = registry::fields()
        .iter()
        .filter(|field| tables.find(field.name()).is_some())
        .map(|field| (field.name(), field.label()))
        .collect();
    let unused =
        catalog.iter().filter(|entry| !in_use.contains(&(&entry.name, entry.label.as_str())));
    let catalog = Catalog { all: catalog, unused: unused.collect() };
    let present: Vec<_> =
        fields.iter().filter_map(|(field, _)| tables.readable(field.name())).collect();
    let (mut samples, mut readings) =
        (samples::sample_all(db, &present, SAMPLE).await?.into_iter(), Vec::new());
    for (field, depth) in fields {
        readings.push(match tables.readable(field.name()) {
            Some(found) => {
                read(db, found, (field, *depth), samples.next().flatten(), &catalog, keyring)
                    .await?
            }
            None => Reading::default(),
        });
    }
    Ok(readings)
}

struct Catalog<'a> {
    all: &'a [Entry],
    /// The entries whose label no field has, in a column that exists.
    unused: Vec<&'a Entry>,
}

async fn read(
    db: Db<'_>,
    found: (&Table, &Column),
    (field, depth): (&Field, Depth),
    sample: Option<Sample>,
    catalog: &Catalog<'_>,
    keyring: &Keyring,
) -> Result<Reading, DbErr> {
    let former = || catalog.unused.iter().copied().filter(|entry| entry.label != field.label());
    let is_thorough = depth == Depth::Thorough
        && (former().next().is_some() || field.is_lowercase() || field.respells());
    let known = catalog.all.iter().filter(|entry| entry.name == *field.name());
    let mut paddings: Vec<_> = known.flat_map(Entry::paddings).collect();
    // A column that is new to the catalog is recorded as having unpadded values too.
    paddings.extend([
        if paddings.is_empty() { Padding::NONE } else { field.padding() },
        field.padding(),
    ]);
    let (cipher, mut reading) = (ColumnCipher::new(keyring, field.label()), Reading::default());
    let (mut keys, mut unopened, mut is_split) = (BTreeSet::new(), Vec::new(), false);
    let mut visit = |header: Header, value: Vec<u8>| {
        keys.insert(header.checksum);
        match cipher.open_whole(&value).map_err(|failure| failure.cause) {
            Ok(contents) => {
                is_split = true;
                let is_plain = contents.inner.is_none();
                reading.is_unfolded |= is_plain
                    && field.is_lowercase()
                    && lowercase::folded(&contents.value).is_some();
                reading.is_oddly_padded |=
                    !paddings.iter().any(|padding| contents.has_padding(*padding));
                reading.is_misspelled |= is_plain && field.is_misspelled(&contents.value);
                reading.has_unbound |=
                    contents.owner.is_none() || is_plain && field.erasable().is_some();
            }
            Err(Cause::Tampered) if unopened.len() < MOST_TRIED => unopened.push(value),
            Err(_) => {}
        }
    };
    match sample.filter(|_| !is_thorough) {
        Some(values) => values.into_iter().for_each(|(header, value)| visit(header, value)),
        None => {
            samples::visit(db, found, if is_thorough { THOROUGH } else { SAMPLE }, visit).await?
        }
    }
    if is_thorough && keys.is_empty() {
        unopened = samples::sample(db, found.0, found.1, None).await?;
    }
    let renamed = label_of(&unopened, former(), keyring).map(|label| Error::Renamed {
        column: field.name().clone(),
        label: label.into(),
        is_split,
    });
    Ok(Reading { keys, renamed, ..reading })
}

/// The first of the entries' labels under which one of `values` opens.
fn label_of<'a>(
    values: &[Vec<u8>],
    entries: impl Iterator<Item = &'a Entry>,
    keyring: &Keyring,
) -> Option<&'a str> {
    let opens = |label: &&str| {
        let cipher = ColumnCipher::new(keyring, label);
        values.iter().any(|value| cipher.open(value).is_ok())
    };
    entries.map(|entry| entry.label.as_str()).find(|label| !values.is_empty() && opens(label))
}
