//! What a pass has counted, and how that reaches the report.

use dbcrypt_core::Checksum;
use dbcrypt_core::database::Table;
use dbcrypt_core::database::{Cell, CellType, Db};

use super::Pass;
use crate::report::retrying;
use crate::run::Run;
use crate::{Error, Fault, FaultCause};

const LISTED_FAULTS: usize = 100;

pub(crate) struct Tally {
    /// One for each of the pass's columns.
    pub counts: Vec<Counts>,
    pub(super) seen: Seen,
    faults: Vec<(usize, Vec<Cell>, FaultCause, Option<Checksum>)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Seen {
    pub rows: u64,
    pub largest_page: u64,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    /// In a pass that only reads: values that would have been changed.
    pub changed: u64,
    pub good: u64,
    pub erased: u64,
    pub failed: u64,
    /// Failed because the new value cannot be stored, while the old one stays readable.
    pub stuck: u64,
    /// The longest new value, whether it fits or not.
    pub longest: u64,
}

impl Tally {
    pub(super) fn new(columns: usize) -> Self {
        Self { counts: vec![Counts::default(); columns], seen: Seen::default(), faults: Vec::new() }
    }

    pub(super) fn see(&mut self, rows: u64) {
        self.seen =
            Seen { rows: self.seen.rows + rows, largest_page: self.seen.largest_page.max(rows) };
    }

    pub(super) fn fault(
        &mut self,
        column: usize,
        key: &[Cell],
        cause: FaultCause,
        checksum: Option<Checksum>,
    ) {
        self.counts[column].failed += 1;
        self.counts[column].stuck +=
            u64::from(!matches!(cause, FaultCause::Unreadable(_) | FaultCause::EncryptedTwice));
        if self.faults.len() < LISTED_FAULTS {
            self.faults.push((column, key.to_vec(), cause, checksum));
        }
    }

    /// Adds one batch.
    pub(super) fn add(&mut self, other: Self) {
        self.see(other.seen.rows);
        for (sum, part) in self.counts.iter_mut().zip(other.counts) {
            sum.changed += part.changed;
            sum.good += part.good;
            sum.erased += part.erased;
            sum.failed += part.failed;
            sum.stuck += part.stuck;
            sum.longest = sum.longest.max(part.longest);
        }
        self.faults.extend(other.faults.into_iter().take(LISTED_FAULTS - self.faults.len()));
    }

    pub fn changed(&self) -> u64 {
        self.counts.iter().map(|counts| counts.changed).sum()
    }

    pub fn failed(&self) -> u64 {
        self.counts.iter().map(|counts| counts.failed).sum()
    }

    pub fn report_changes(&self, run: &Run<'_>, pass: &Pass<'_>) {
        for (task, counts) in pass.tasks.iter().zip(&self.counts) {
            run.report().column(&task.column.name).changed += counts.changed;
        }
    }

    /// Reports the values that cannot be stored in their new form, and names one.
    pub async fn report_stuck(
        &self,
        run: &Run<'_>,
        db: Db<'_>,
        pass: &Pass<'_>,
    ) -> Result<String, Error> {
        self.report_checks(run, db, pass).await?;
        let example = run.report().faults.last().map(ToString::to_string).unwrap_or_default();
        Ok(format!("some values cannot, such as {example}"))
    }

    /// Replaces what an earlier pass over the same columns reported.
    pub async fn report_checks(
        &self,
        run: &Run<'_>,
        db: Db<'_>,
        pass: &Pass<'_>,
    ) -> Result<(), Error> {
        for (task, counts) in pass.tasks.iter().zip(&self.counts) {
            let mut report = run.report();
            report.faults.retain(|fault| fault.column != task.column.name);
            let column = report.column(&task.column.name);
            (column.verified, column.failed, column.erased) =
                (counts.good, counts.failed, counts.erased);
        }
        let room = LISTED_FAULTS.saturating_sub(run.report().faults.len());
        for (index, key, cause, checksum) in self.faults.iter().take(room) {
            let row = retrying!(db, name_row(db, pass.table, key))?;
            let column = pass.tasks[*index].column.name.clone();
            run.report().faults.push(Fault { column, row, checksum: *checksum, cause: *cause });
        }
        Ok(())
    }
}

/// A row by its primary key, as `id=7`.
pub(crate) async fn name_row(db: Db<'_>, table: &Table, key: &[Cell]) -> Result<String, Error> {
    let primary = table.primary_key();
    let mut cells = key.to_vec();
    // SQLite's rows are addressed by rowid, which means little to an operator.
    if primary.first().is_some_and(|column| format!("t.{}", column.quoted) != table.key[0].sql) {
        let columns: Vec<_> = primary.iter().map(|column| column.sql.as_str()).collect();
        let mut query =
            db.sql(format!("SELECT {} FROM {} WHERE ", columns.join(", "), table.source));
        table.match_keys(&mut query, [key].into_iter());
        let Some(row) = db.fetch(query).await?.pop() else {
            return Ok("a row that has since been deleted".into());
        };
        cells = (0..columns.len())
            .map(|index| Cell::read(&row, index, CellType::Text))
            .collect::<Result<_, _>>()?;
    }
    let parts = cells.iter().enumerate().map(|(index, cell)| {
        let value = match cell {
            Cell::Bytes(bytes) => format!("0x{}", hex::encode(bytes)),
            cell => cell.bytes().map_or("NULL".into(), |text| {
                String::from_utf8_lossy(&text).escape_debug().to_string()
            }),
        };
        format!("{}={value}", primary.get(index).map_or("rowid", |column| &column.name))
    });
    Ok(dbcrypt_core::escape::line(&parts.collect::<Vec<_>>().join(", ")))
}
