//! Works out what a purge would remove, by reading alone.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::database::{Cell, ForeignKey, Row, TableName};
use dbcrypt_core::{Cause, Checksum};
use sha2::{Digest, Sha256};

use super::cascade::Reach;
use super::dependents;
use crate::plan::Destroys;
use crate::plan::changes::{Fate, Fates, Task, Verdict};
use crate::plan::columns::EncryptedColumn;
use crate::plan::{PlannedTable, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::walk::Pass;
use crate::{Error, Loss, TableReport};

pub(crate) struct Forecast {
    pub losses: Vec<Loss>,
    /// The fingerprint of each value to remove. It is `None` if they are all to go.
    pub doomed: Option<HashSet<u64>>,
    /// Whether `tables` has all that will change. Triggers, for one, are not counted.
    pub is_exact: bool,
    pub tables: Vec<TableReport>,
    /// Every key that is neither held nor stored, and that is active or has values.
    pub given_up: Vec<Checksum>,
    pub reach: Reach,
}

impl Forecast {
    /// It changes if other values are to go, even if they are as many.
    pub fn fingerprint(&self) -> Option<u64> {
        let doomed = self.doomed.as_ref().filter(|doomed| !doomed.is_empty())?;
        Some(doomed.iter().fold(0, |sum, one| sum ^ one))
    }
}

/// Tells a stored value from the others.
pub(crate) fn fingerprint(stored: &Cell) -> u64 {
    let digest = Sha256::digest(stored.bytes().unwrap_or_default());
    digest.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

/// The values of one column, by fate.
#[derive(Default)]
struct Survey<'a> {
    readable: u64,
    recoverable: u64,
    lost: Vec<(Checksum, Cause, u64)>,
    mislabelled: BTreeMap<&'a str, u64>,
    fingerprints: Vec<u64>,
}

pub(super) async fn forecast(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Option<(Forecast, Vec<Concern>)>, Error> {
    if subject.effects.destroys != Destroys::Values || subject.lacks_its_key() {
        return Ok(None);
    }
    let (db, mut concerns, mut losses, mut doomed) = (run.db, Vec::new(), Vec::new(), Vec::new());
    let mut fingerprints = HashSet::new();
    for planned in &subject.tables {
        let (surveys, keys) = survey(run, subject, planned).await?;
        for (own, survey) in planned.columns.iter().zip(surveys) {
            concerns.extend(survey.concerns(own));
            fingerprints.extend(survey.fingerprints);
            losses.extend(survey.lost.into_iter().map(|(checksum, cause, values)| Loss {
                column: own.name.clone(),
                checksum,
                cause,
                values,
            }));
        }
        doomed.push((&planned.table.name, keys));
    }
    let deletes = doomed.iter().any(|(_, keys)| !keys.is_empty());
    let reach = Reach::of(db, &subject.tables).await?;
    let effects = reach.effects(db, doomed).await?;
    let ignores_them = db.rewriting().ignores_foreign_keys(db).await?;
    concerns.extend(ignores_them.map(|why| Obstacle::ForeignKeysOff { why }.refuse()));
    let counted = concerns.len();
    let describe = |key: &ForeignKey| describe(key, &reach);
    concerns.extend(
        effects
            .blocking
            .iter()
            .map(|key| Obstacle::Blocking { foreign_key: describe(key) }.refuse()),
    );
    concerns.extend(
        effects
            .uncounted
            .iter()
            .map(|key| Obstacle::Uncounted { foreign_key: describe(key) }.warn()),
    );
    if deletes && db.schema().hides_foreign_keys(db).await? {
        concerns.push(Obstacle::HiddenForeignKeys.warn());
    }
    let is_reached = |name: String| effects.tables.iter().any(|report| report.table == name);
    for table in reach
        .tables
        .iter()
        .filter(|table| is_reached(table.short_name().to_string()))
        .collect::<Vec<_>>()
    {
        concerns.extend(dependents::firing(table, &db.dependents().of(db, table).await?, true));
    }

    let is_exact =
        concerns.len() == counted && !subject.tables.iter().any(PlannedTable::may_alter_values);

    let active =
        subject.records.iter().filter(|record| record.is_active()).map(|record| record.checksum);
    let mut given_up: Vec<_> = active
        .chain(losses.iter().map(|loss| loss.checksum))
        .filter(|key| !subject.held_keys().contains(key) && !subject.is_stored(*key))
        .filter(|_| !subject.intent.purges_erased())
        .collect();
    given_up.sort();
    given_up.dedup();
    let doomed = subject.keyring.as_ref().map(|_| fingerprints);
    Ok(Some((
        Forecast { losses, doomed, is_exact, tables: effects.tables, given_up, reach },
        concerns,
    )))
}

/// Also returns the keys of the rows that would be deleted.
async fn survey<'a>(
    run: &Run<'_>,
    subject: &'a Subject<'_>,
    planned: &'a PlannedTable,
) -> Result<(Vec<Survey<'a>>, Vec<Vec<Cell>>), Error> {
    let surveys: Vec<Mutex<Survey<'a>>> =
        planned.columns.iter().map(|_| Mutex::default()).collect();
    let mut tasks = Vec::new();
    for (own, survey) in planned.columns.iter().zip(&surveys) {
        let fates = Fates::new(subject, own);
        let task = Task::new(own, move |cell, row| {
            let fate = fates.of(cell, row);
            let mut survey = survey.lock().unwrap_or_else(PoisonError::into_inner);
            survey.add(fate);
            if matches!(fate, Fate::Lost(..)) && subject.keyring.is_some() {
                survey.fingerprints.push(fingerprint(cell));
            }
            fates.verdict(fate)
        });
        tasks.push(task.for_purge(subject));
    }
    let doomed = Mutex::new(Vec::new());
    let collect = |row: Row<'_>, verdicts: &[Verdict]| {
        if verdicts.iter().any(|verdict| matches!(verdict, Verdict::DeleteRow)) {
            doomed.lock().unwrap_or_else(PoisonError::into_inner).push(row.key.to_vec());
        }
    };
    Pass::reading(&planned.table, &tasks).observed(&[], &collect).tally(run, run.db).await?;
    drop(tasks);
    let surveys = surveys
        .into_iter()
        .map(|survey| survey.into_inner().unwrap_or_else(PoisonError::into_inner));
    Ok((surveys.collect(), doomed.into_inner().unwrap_or_else(PoisonError::into_inner)))
}

impl<'a> Survey<'a> {
    fn add(&mut self, fate: Fate<'a>) {
        match fate {
            Fate::Readable => self.readable += 1,
            Fate::Recoverable => self.recoverable += 1,
            Fate::Mislabelled(label) => *self.mislabelled.entry(label).or_default() += 1,
            Fate::Lost(key, cause) => {
                match self.lost.iter_mut().find(|lost| (lost.0, lost.1) == (key, cause)) {
                    Some(lost) => lost.2 += 1,
                    None => self.lost.push((key, cause, 1)),
                }
            }
            Fate::Plaintext | Fate::Unexamined | Fate::Reserved(_) => {}
        }
    }

    fn concerns(&self, own: &EncryptedColumn) -> Vec<Concern> {
        let looks_renamed =
            self.readable == 0 && self.lost.iter().any(|(_, cause, _)| *cause == Cause::Tampered);
        let mislabelled = self.mislabelled.iter().map(|(label, values)| {
            Obstacle::Mislabelled {
                column: own.name.clone(),
                label: (*label).into(),
                values: *values,
            }
            .warn()
        });
        let recoverable =
            Obstacle::Recoverable { column: own.name.clone(), values: self.recoverable };
        mislabelled
            .chain((self.recoverable > 0).then(|| recoverable.warn()))
            .chain(
                looks_renamed.then(|| Obstacle::LooksRenamed { column: own.name.clone() }.refuse()),
            )
            .collect()
    }
}

fn describe(key: &ForeignKey, reach: &Reach) -> String {
    let short = |name: &TableName| {
        reach.table(name).map_or_else(|| name.clone(), |table| table.short_name())
    };
    let columns: Vec<_> = key.columns.iter().map(|(column, _)| column.as_str()).collect();
    let name = key.name.as_ref().map(|name| format!(" {name}")).unwrap_or_default();
    format!(
        "the foreign key{name} from {}({}) to {}",
        short(&key.child),
        columns.join(", "),
        short(&key.parent)
    )
}
