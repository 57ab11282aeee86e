//! Reads a batch's rows again before it commits, since a server may store something else than it
//! was told to.

use dbcrypt_core::database::{Cell, Db, Dependent, DependentKind, Row, Table};
use sha2::{Digest, Sha256};

use super::pass::{RunningPass, Writing};
use crate::Error;
use crate::changes::Verdict;
use crate::inspect::PlannedTable;

/// Room for a number, which has no size as a cell and a length as text.
const NUMBER_BYTES: u64 = 32;

/// What one row is to hold. Digests, so that a large value is not kept twice.
pub(super) struct Meant {
    key: Vec<Cell>,
    digests: Vec<Option<[u8; 32]>>,
    longest: u64,
}

fn digest(cell: &Cell) -> Option<[u8; 32]> {
    cell.bytes().map(|bytes| Sha256::digest(bytes).into())
}

impl Meant {
    /// A cell without a verdict is to stay as it is.
    pub fn new(row: &Row, verdicts: &[Verdict]) -> Self {
        let cells = row.cells.iter().enumerate().map(|(index, old)| match verdicts.get(index) {
            Some(Verdict::Set(new)) => new,
            Some(Verdict::Null) => &Cell::Null,
            _ => old,
        });
        let longest = cells.clone().map(|cell| cell.size() as u64).fold(NUMBER_BYTES, u64::max);
        Self { key: row.key.clone(), digests: cells.map(digest).collect(), longest }
    }
}

/// A key of several parts takes a condition for each row, and those nest.
pub(super) fn keys_per_statement(db: Db<'_>, table: &Table) -> usize {
    match &table.key[..] {
        [only] if only.operators.is_none() => 1000,
        parts => db.rewriting().rows_per_statement(parts.len()).min(200),
    }
}

pub(super) async fn updated(
    db: Db<'_>,
    pass: &RunningPass<'_>,
    writing: Writing<'_>,
    meant: &[Meant],
) -> Result<(), Error> {
    let table = pass.pass.table;
    let may_skip = writing.like_for_like && !writing.table.may_alter_values();
    if meant.is_empty() || may_skip && db.rewriting().stores_as_told(db, table).await? {
        return Ok(());
    }
    let is_deferred =
        |dependent: &Dependent| dependent.firing().is_some_and(|firing| firing.deferred);
    if let Some(statement) =
        db.rewriting().fire_deferred().filter(|_| writing.table.meddlers().any(is_deferred))
    {
        db.run(statement).await?;
    }
    for meant in meant.chunks(keys_per_statement(db, table)) {
        let mut rest = db.sql(format!("FROM {} WHERE ", table.source));
        table.match_keys(&mut rest, meant.iter().map(|row| &row.key[..]));
        rest.push(&format!(" ORDER BY {}", table.key_list(|part| &part.sql)));
        let limit = meant.iter().map(|row| row.longest).max().unwrap_or(0);
        let page = pass.fetch(db, rest, meant.len() as u64, limit).await?;
        let differing = page.rows.iter().zip(meant).find_map(|(found, meant)| {
            found.cells.iter().zip(&meant.digests).position(|(cell, meant)| digest(cell) != *meant)
        });
        if let Some(index) = page.oversized.map(|oversized| oversized.column).or(differing) {
            let name = pass.columns.get(index).map_or("", |column| &column.name);
            return Err(mismatch(
                writing.table,
                &format!("{} did not hold the bytes that were meant", table.name_of(name)),
            ));
        }
        if !page.rows.iter().map(|row| &row.key).eq(meant.iter().map(|row| &row.key)) {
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
    Error::refused(format!(
        "a batch of {} was rolled back, so nothing is lost: {what}. The likely cause is {cause}",
        table.table.short_name()
    ))
}
