//! Finds rows that would collide in a unique index after the rewrite.
//!
//! Equal values get past an index while they are under different keys or labels, or one is
//! plaintext. The database would refuse the rewrite, and could not say which rows without quoting them.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::cipher::format::Kind;
use dbcrypt_core::database::{Cell, Column, Db, Row, UniqueIndex};
use dbcrypt_core::state::catalog::Pin;
use dbcrypt_core::state::counts;

use crate::Error;
use crate::plan::changes::{Task, Verdict};
use crate::plan::intent::{Encryption, Intent, Rotation};
use crate::plan::{PlannedTable, Subject, changes};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::walk::{Pass, name_row};

const MOST_LISTED: usize = 50;

pub(super) async fn are_absent(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    if !subject.effects.seals && !subject.effects.reveals || subject.effects.starts_anew() {
        return Ok(concerns);
    }
    for planned in &subject.tables {
        for index in &planned.surroundings.unique_indexes {
            let own = planned.columns.iter().filter(|own| {
                own.column.holds_values() && index.columns.contains(&own.column.name)
            });
            let tasks: Vec<_> =
                own.filter_map(|own| changes::task(db, subject, &planned.table, own)).collect();
            if !may_have_any(db, subject, planned, &tasks).await? {
                continue;
            }
            // Folding to lower case often makes several duplicates, so list more than the first.
            let most =
                if tasks.iter().any(|task| subject.folds(task.column)) { MOST_LISTED } else { 1 };
            for [first, second] in find(run, planned, index, &tasks).await?.into_iter().take(most) {
                let (first, second) = (
                    name_row(db, &planned.table, &first).await?,
                    name_row(db, &planned.table, &second).await?,
                );
                concerns.push(
                    Obstacle::Duplicate {
                        column: tasks[0].column.name.clone(),
                        index: index.name.clone(),
                        first,
                        second,
                    }
                    .refuse(),
                );
            }
        }
    }
    Ok(concerns)
}

/// If all values have the same key and form, the index has already kept duplicates out.
async fn may_have_any(
    db: Db<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    tasks: &[Task<'_>],
) -> Result<bool, Error> {
    let decrypts = subject.effects.reveals;
    // Headers cannot settle this for a relabelling or an import: they show no label and no foreign
    // nonce.
    let hides_forms = matches!(
        subject.intent,
        Intent::Relabel { .. }
            | Intent::Rotate(Rotation { repairs: true, .. })
            | Intent::Encrypt(Encryption { import: Some(_), .. })
    );
    for task in tasks.iter().filter(|task| decrypts || task.column.entry.searchable) {
        let counts = counts::take(db, &planned.table.source, &task.column.column).await?;
        let is_random = counts.encrypted.iter().any(|(header, _)| !header.is(Kind::is_searchable));
        let entry = &task.column.entry;
        // A moving pin gives each value just one of its two forms.
        let is_mixed = match entry.pin {
            Some(Pin::Moving { .. }) => {
                let is_pinned = |key| entry.pinned_keys().any(|own| own == key);
                counts.plaintext > 0
                    || !counts.encrypted.iter().all(|(header, _)| is_pinned(header.checksum))
            }
            _ => {
                !entry.former_paddings.is_empty()
                    || counts.encrypted.len() + usize::from(counts.plaintext > 0) > 1
            }
        };
        if hides_forms || subject.folds(task.column) || is_random || is_mixed {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The first pass keeps eight bytes a row. Only if two agree does a second find the rows.
async fn find(
    run: &Run<'_>,
    planned: &PlannedTable,
    index: &UniqueIndex,
    tasks: &[Task<'_>],
) -> Result<Vec<[Vec<Cell>; 2]>, Error> {
    let (db, table) = (run.db, &planned.table);
    let is_task = |name: &&String| tasks.iter().any(|task| task.column.column.name == **name);
    let others =
        index.columns.iter().filter(|name| !is_task(name)).filter_map(|name| table.column(name));
    let covered =
        index.condition.iter().map(|condition| format!("CASE WHEN {condition} THEN 'yes' END"));
    let extra: Vec<_> = others
        .map(|column| db.values().as_text(column))
        .chain(covered)
        .map(Column::computed)
        .collect();
    // What the index would hold for a row. With a NULL in it, it collides with nothing.
    let hash = |hasher: &RandomState, row: Row<'_>, verdicts: &[Verdict]| {
        let own = verdicts
            .iter()
            .zip(row.cells)
            .map(|(verdict, old)| if let Verdict::Set(new) = verdict { new } else { old });
        let entry: Option<Vec<_>> =
            own.chain(&row.cells[row.cells.len() - extra.len()..]).map(Cell::bytes).collect();
        entry.map(|entry| hasher.hash_one(entry))
    };
    let (hasher, second_hasher, hashes) =
        (RandomState::new(), RandomState::new(), Mutex::new(Vec::new()));
    let collect = |row: Row<'_>, verdicts: &[Verdict]| {
        hashes.lock().unwrap_or_else(PoisonError::into_inner).extend(hash(&hasher, row, verdicts))
    };
    Pass::reading(table, tasks).observed(&extra, &collect).tally(run, db).await?;
    let mut hashes = hashes.into_inner().unwrap_or_else(PoisonError::into_inner);
    hashes.sort_unstable();
    let repeated: Vec<_> = hashes
        .chunk_by(|a, b| a == b)
        .filter_map(|same| same.get(1).copied())
        .take(MOST_LISTED)
        .collect();
    if repeated.is_empty() {
        return Ok(Vec::new());
    }

    let rows = Mutex::new(HashMap::<_, Vec<_>>::new());
    let collect = |row: Row<'_>, verdicts: &[Verdict]| {
        if hash(&hasher, row, verdicts).is_some_and(|hash| repeated.contains(&hash)) {
            let mut rows = rows.lock().unwrap_or_else(PoisonError::into_inner);
            let same = rows.entry(hash(&second_hasher, row, verdicts)).or_default();
            same.extend((same.len() <= MOST_LISTED).then(|| row.key.to_vec()));
        }
    };
    Pass::reading(table, tasks).observed(&extra, &collect).tally(run, db).await?;
    let groups = rows.into_inner().unwrap_or_else(PoisonError::into_inner);
    let pairs = groups
        .values()
        .flat_map(|same| same[1..].iter().map(|other| [same[0].clone(), other.clone()]));
    Ok(pairs.collect())
}
