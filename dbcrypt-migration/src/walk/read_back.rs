//! Reads a batch's rows again before it commits, since a server may store something else than it
//! was told to.

use dbcrypt_core::database::{Cell, Db, Dependent, DependentKind, Row, Rows, Table};
use sha2::{Digest, Sha256};

use super::page::Page;
use super::pass::{RunningPass, Writing};
use crate::Error;
use crate::plan::PlannedTable;
use crate::plan::changes::Verdict;
use crate::report::Obstacle;

/// Room for a number, which has no size as a cell and a length as text.
const NUMBER_BYTES: u64 = 32;

/// How a batch learns that the table holds what it wrote.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Check {
    /// The schema shows that nothing can alter such values.
    Schema,
    /// The update compares each row as it stores it, and the schema shows that nothing runs afterwards.
    InUpdate,
    /// A query reads the rows again.
    Query,
}

/// What the changed rows are to hold, in key order. Digests, so that a large value is not kept twice.
pub(super) struct Meant {
    keys: Rows,
    /// Of each row's cells.
    digests: Vec<Option<[u8; 32]>>,
    longest: u64,
}

fn digest(cell: &Cell) -> Option<[u8; 32]> {
    cell.bytes().map(|bytes| Sha256::digest(bytes).into())
}

impl Meant {
    pub fn new(table: &Table) -> Self {
        Self { keys: Rows::new(table.key.len(), 0, 0), digests: Vec::new(), longest: NUMBER_BYTES }
    }

    /// A cell without a verdict is to stay as it is.
    pub fn add(&mut self, row: Row<'_>, verdicts: &[Verdict]) {
        row.key.iter().for_each(|cell| self.keys.push(cell.clone()));
        for (index, old) in row.cells.iter().enumerate() {
            let cell = match verdicts.get(index) {
                Some(Verdict::Set(new)) => new,
                Some(Verdict::Null) => &Cell::Null,
                _ => old,
            };
            self.longest = self.longest.max(cell.size() as u64);
            self.digests.push(digest(cell));
        }
    }
}

/// A key of several parts takes a condition for each row, and those nest.
pub(super) fn keys_per_statement(db: Db<'_>, table: &Table) -> usize {
    match &table.key[..] {
        [only] if only.operators.is_none() => 1000,
        parts => db.rewriting().rows_per_statement(parts.len(), 0).min(200),
    }
}

pub(super) async fn updated(
    db: Db<'_>,
    pass: &RunningPass<'_>,
    writing: Writing<'_>,
    meant: &Meant,
) -> Result<(), Error> {
    let table = pass.pass.table;
    if meant.keys.is_empty() {
        return Ok(());
    }
    let is_deferred =
        |dependent: &Dependent| dependent.firing().is_some_and(|firing| firing.deferred);
    if let Some(statement) =
        db.rewriting().fire_deferred().filter(|_| writing.table.meddlers().any(is_deferred))
    {
        db.run(statement).await?;
    }
    let keys: Vec<_> = meant.keys.iter().map(|row| row.key).collect();
    // Keys without a gap can only be these rows', and a range is cheaper than a list.
    let is_range = table.has_integer_key()
        && meant.keys.positions().is_some_and(|(_, all)| all.last() == Some(&(keys.len() - 1)));
    let most = if is_range { keys.len() } else { keys_per_statement(db, table) };
    for (keys, digests) in keys.chunks(most).zip(meant.digests.chunks(most * pass.columns.len())) {
        let mut rest = db.sql(format!("FROM {} WHERE ", table.source));
        if is_range {
            rest.push(&format!("{} BETWEEN ", table.key[0].sql)).bind(keys[0][0].clone());
            rest.push(" AND ").bind(keys[keys.len() - 1][0].clone());
        } else {
            table.match_keys(&mut rest, keys.iter().copied());
        }
        rest.push(&format!(" ORDER BY {}", table.key_list(|part| &part.sql)));
        let page =
            Page::fetch(db, (table, &pass.columns), rest, keys.len() as u64, meant.longest, &[])
                .await?;
        let differing =
            page.rows.iter().zip(digests.chunks(pass.columns.len())).find_map(|(found, meant)| {
                found.cells.iter().zip(meant).position(|(cell, meant)| digest(cell) != *meant)
            });
        if let Some(index) = page.oversized.map(|oversized| oversized.column).or(differing) {
            let name = pass.columns.get(index).map_or("", |column| &column.name);
            return Err(mismatch(
                writing.table,
                &format!("{} did not hold the bytes that were meant", table.name_of(name)),
            ));
        }
        if !page.rows.iter().map(|row| row.key).eq(keys.iter().copied()) {
            return Err(mismatch(writing.table, "an updated row was gone, or had another key"));
        }
    }
    Ok(())
}

pub(super) async fn deleted(
    db: Db<'_>,
    writing: Writing<'_>,
    keys: &[Vec<Cell>],
) -> Result<(), Error> {
    let table = &writing.table.table;
    for keys in keys.chunks(keys_per_statement(db, table)) {
        let mut rows = db.sql(format!("{} WHERE ", table.source));
        table.match_keys(&mut rows, keys.iter().map(Vec::as_slice));
        if db.count(rows).await? > 0 {
            return Err(mismatch(writing.table, "a deleted row was still there"));
        }
    }
    Ok(())
}

/// The error of a batch that is rolled back because `what` happened.
pub(super) fn mismatch(table: &PlannedTable, what: &str) -> Error {
    let suspects: Vec<_> = table
        .meddlers()
        .map(|dependent| match dependent.kind {
            DependentKind::Rule(_) => format!("rule {}", dependent.name),
            DependentKind::Replacement => "its ON CONFLICT REPLACE clause".into(),
            _ => format!("trigger {}", dependent.name),
        })
        .collect();
    let cause = match (&suspects[..], table.surroundings.hides_triggers) {
        ([], true) => "a trigger that this role is not shown, or the column's type, width or character set".into(),
        ([], false) => "the column's type, width or character set, a policy, or a trigger that was added just now".into(),
        _ => suspects.join(" or "),
    };
    Obstacle::NotAsWritten { table: table.table.short_name(), what: what.into(), cause }.into()
}
