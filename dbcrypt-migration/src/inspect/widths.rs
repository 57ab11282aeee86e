//! Checks that the columns can hold ciphertext, and works out the statements if not.

use dbcrypt_core::cipher::envelope::Form;
use dbcrypt_core::cipher::format::Storage;
use dbcrypt_core::cipher::inner::InnerLayer;
use dbcrypt_core::database::{Class, Column, Db, Dependent, Widening};
use dbcrypt_core::{MAX_VALUE_BYTES, index};

use super::dependents;
use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Encryption, Intent};
use crate::plan::{PlannedTable, Subject, changes};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::walk::Pass;

/// Below this width, the room that is left for plaintext is worth a note.
const NARROW: u64 = 4096;
/// No number or time has a longer text.
const LONGEST_SCALAR: u64 = 100;
/// Text grows by less than this factor when it is converted to UTF-8 and folded to lower case.
const MOST_GROWTH: u64 = 8;

pub(super) async fn suffice(run: &Run<'_>, subject: &Subject<'_>) -> Result<Vec<Concern>, Error> {
    let encrypts = subject.effects.adopts;
    let grows = |own: &&EncryptedColumn| {
        envelope_grows(subject, own) || subject.effects.seals && own.entry.index.is_some()
    };
    let (db, mut concerns, mut names, mut statements) =
        (run.db, Vec::new(), Vec::new(), Vec::new());
    for root in subject.tables.iter().filter(|table| table.root == table.table.name) {
        // A child's column changes along with its parent's.
        let family: Vec<_> = match root.table.children.is_empty() {
            true => vec![root],
            false => subject.tables.iter().filter(|table| table.root == root.root).collect(),
        };
        let mut widenings = Vec::new();
        for own in root.columns.iter().filter(grows) {
            let (column, storage) = (&own.column, storage(own));
            let mut needed = stored_len(own, 0);
            for planned in &family {
                needed = needed.max(longest(run, subject, planned, &column.name).await?);
            }
            if !db.altering().accepts(column, storage)
                || column.capacity.is_some_and(|capacity| capacity < needed)
            {
                names.push(format!("{} ({})", own.name, column.declared));
                let former = column.capacity.map_or(LONGEST_SCALAR, |width| {
                    width.saturating_mul(if column.class == Class::Binary { 1 } else { 4 })
                });
                let room = stored_len(own, former.min(MAX_VALUE_BYTES as u64) as usize);
                widenings.push(Widening { column, storage, needed, room });
                for planned in &family {
                    let blockers = db.altering().blockers(db, &planned.table, column).await?;
                    concerns.extend(blockers.into_iter().map(|dependent| blocker(dependent, own)));
                }
            } else if let Some(capacity @ ..NARROW) = column.capacity.filter(|_| encrypts) {
                let bytes = (0..capacity)
                    .rfind(|length| stored_len(own, *length as usize) <= capacity)
                    .unwrap_or(0);
                concerns.push(
                    Obstacle::Narrow {
                        column: own.name.clone(),
                        declared: column.declared.clone(),
                        bytes,
                    }
                    .warn(),
                );
            }
        }
        if !widenings.is_empty() {
            statements.extend(db.altering().widen(db, &root.table, &widenings).await?);
        }
    }
    concerns.extend((!statements.is_empty()).then(|| match (names.join(", "), encrypts) {
        (columns, true) => Obstacle::NeedsAlter { columns, statements }.refuse(),
        (columns, false) => Obstacle::WouldOutgrow { columns, statements }.refuse(),
    }));
    Ok(concerns)
}

/// Whether the operation may encrypt more bytes for a value than are encrypted now.
fn envelope_grows(subject: &Subject<'_>, own: &EncryptedColumn) -> bool {
    let is_padded_anew = own.entry.padding.is_some() && !own.entry.former_paddings.is_empty();
    subject.effects.adopts || subject.effects.reassigns || subject.effects.seals && is_padded_anew
}

fn storage(own: &EncryptedColumn) -> Storage {
    let by_class = if own.column.class == Class::Binary { Storage::Binary } else { Storage::Text };
    own.entry.stored_as.map_or(by_class, |stored_as| stored_as.storage())
}

/// For a bound column, this assumes the shortest possible owner.
fn stored_len(own: &EncryptedColumn, plaintext: usize) -> u64 {
    let form = own.entry.form(own.entry.binding.as_ref().map(|_| &b"1"[..]));
    let inner = own.entry.erasable().map(|_| InnerLayer::default());
    Form { inner: inner.as_ref(), ..form }.stored_len(storage(own), plaintext) as u64
}

fn blocker(dependent: Dependent, own: &EncryptedColumn) -> Concern {
    let Dependent { kind, name, remedy, .. } = dependent;
    Obstacle::BlocksAlter { kind: dependents::noun(kind), name, column: own.name.clone(), remedy }
        .refuse()
}

/// The longest value that a column of one table will have to hold. It is 0 where that cannot matter.
async fn longest(
    run: &Run<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    name: &str,
) -> Result<u64, Error> {
    let (db, ample) = (run.db, Storage::Text.stored_len(MAX_VALUE_BYTES) as u64);
    let Some(own) = planned.columns.iter().find(|own| own.column.name == name) else {
        return Ok(0);
    };
    if !own.column.holds_values() {
        let length = db.values().length(&Column::computed(db.values().as_text(&own.column)));
        // Multiplying makes the result a 64-bit integer on every server.
        let rows = db
            .fetch_unhurried(db.sql(format!(
                "SELECT max({length}) + 0 * 10000000000 FROM {}",
                planned.table.source
            )))
            .await?;
        let plaintext = rows
            .first()
            .map(|row| row.try_get_by_index::<Option<i64>>(0))
            .transpose()?
            .flatten()
            .unwrap_or(0);
        // The server may spell a number or a time a little longer than it prints it.
        return Ok(stored_len(own, plaintext.unsigned_abs() as usize + 32));
    }
    let (Some(task), Some(capacity)) = (
        changes::task(db, subject, &planned.table, own),
        own.column.capacity.filter(|capacity| *capacity < ample),
    ) else {
        return Ok(0);
    };
    if let Some(short) = surely_fitting(db, subject, own, capacity)
        && !db
            .any(&planned.table.source, &format!("{} > {short}", db.values().length(&own.column)))
            .await?
    {
        return Ok(0);
    }
    Ok(Pass::reading(&planned.table, [&task]).tally(run, db).await?.counts[0].longest)
}

/// A length up to which a value fits the column once it is encrypted, so that the server can tell
/// alone. There is none for an owner, or for another tool's ciphertext, which may be compressed.
fn surely_fitting(
    db: Db<'_>,
    subject: &Subject<'_>,
    own: &EncryptedColumn,
    capacity: u64,
) -> Option<u64> {
    if !envelope_grows(subject, own) {
        return capacity.checked_sub(index::DIGITS as u64);
    }
    let length = capacity / (2 * MOST_GROWTH);
    (matches!(subject.intent, Intent::Encrypt(Encryption { import: None, .. }))
        && own.entry.binding.is_none()
        && db.altering().accepts(&own.column, storage(own))
        && stored_len(own, (length * MOST_GROWTH) as usize) <= capacity)
        .then_some(length)
}
