//! Counts a column's values by their header, in SQL. No plaintext leaves the server.

use sea_orm::DbErr;

use crate::cipher::format::{Header, MAGIC};
use crate::database::{Cell, CellType, Db};
use crate::database::{Column, Table};

#[derive(Clone, Debug, Default)]
pub struct ValueCounts {
    pub null: u64,
    pub plaintext: u64,
    pub encrypted: Vec<(Header, u64)>,
}

/// `source` is a table with its alias.
pub async fn take(db: Db<'_>, source: &str, column: &Column) -> Result<ValueCounts, DbErr> {
    let query = format!(
        "SELECT head, count(*) FROM (SELECT CASE WHEN {value} IS NULL THEN NULL WHEN NOT ({ours}) THEN {empty} \
         WHEN {separator} = {hyphen} THEN {binary} ELSE {text} END AS head FROM {source}) heads GROUP BY head",
        value = column.sql,
        ours = db.values().starts_with(column, MAGIC),
        empty = db.values().literal(column, b""),
        separator = db.values().slice(column, 16, 1),
        hyphen = db.values().literal(column, b"-"),
        binary = db.values().slice(column, 1, 17),
        text = db.values().slice(column, 1, 20),
    );
    let mut counts = ValueCounts::default();
    for row in db.fetch_unhurried(db.sql(query)).await? {
        let count = row.try_get_by_index::<i64>(1)?.unsigned_abs();
        match Cell::read(&row, 0, CellType::Bytes)?.bytes().as_deref().map(Header::parse) {
            None => counts.null += count,
            Some(None) => counts.plaintext += count,
            Some(Some(header)) => counts.encrypted.push((header, count)),
        }
    }
    Ok(counts)
}

/// A few encrypted values of a column, from among its first `within` rows if given.
pub async fn sample(
    db: Db<'_>,
    table: &Table,
    column: &Column,
    within: Option<u32>,
) -> Result<Vec<Vec<u8>>, DbErr> {
    let rows = match within {
        Some(limit) => {
            format!(
                "(SELECT {} AS {} FROM {} LIMIT {limit}) AS t",
                column.sql, column.quoted, table.with_children
            )
        }
        None => table.with_children.clone(),
    };
    let query = format!(
        "SELECT {} FROM {rows} WHERE {} LIMIT 2",
        db.values().value(column),
        db.values().starts_with(column, MAGIC)
    );
    let mut values = Vec::new();
    for row in db.fetch_unhurried(db.sql(query)).await? {
        values.extend(Cell::read(&row, 0, column.cell_type())?.bytes().map(Vec::from));
    }
    values.retain(|value| Header::parse(value).is_some());
    Ok(values)
}
