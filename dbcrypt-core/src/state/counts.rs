//! Counts a column's values by their header, in SQL. No plaintext leaves the server.

use std::collections::BTreeSet;

use sea_orm::DbErr;

use crate::cipher::format::{Header, MAGIC};
use crate::database::{Cell, CellType, Column, Db, Table};
use crate::{Checksum, ColumnName};

#[derive(Clone, Debug, Default)]
pub struct ValueCounts {
    pub null: u64,
    pub plaintext: u64,
    pub encrypted: Vec<(Header, u64)>,
}

impl ValueCounts {
    pub fn has_other_key_than(&self, key: Checksum) -> bool {
        self.encrypted.iter().any(|(header, _)| header.checksum != key)
    }

    /// Says which values of a unique column are not under the key that it is pinned to.
    pub fn off_pin(&self, name: &ColumnName, pin: Checksum) -> Vec<String> {
        let keys = self.encrypted.iter().map(|(header, _)| header.checksum);
        let others: BTreeSet<_> = keys.filter(|key| *key != pin).collect();
        let complaint = |what: &str, remedy: &str| {
            format!(
                "{name} is unique under key {pin}, and has {what}, so a duplicate could get in; run {remedy}"
            )
        };
        let under_others = others.iter().map(|key| {
            let remedy = "`dbcrypt rotate`, after `dbcrypt recover` if that key is retired";
            complaint(&format!("values under key {key}"), remedy)
        });
        let plaintext = (self.plaintext > 0).then(|| complaint("plaintext", "`dbcrypt encrypt`"));
        under_others.chain(plaintext).collect()
    }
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

/// Whether all of a column's values start with `prefix`, going by the lowest and the highest, which
/// an index finds at once.
pub async fn share_prefix(
    db: Db<'_>,
    (table, column): (&Table, &Column),
    prefix: &[u8],
) -> Result<bool, DbErr> {
    let (name, from) = (&column.quoted, &table.quoted);
    // SQLite would need the application's own collation, which the driver may lack.
    let order = if db.is_embedded() { &column.sql } else { name };
    for direction in ["ASC", "DESC"] {
        let end = format!(
            "(SELECT {name} FROM {from} AS t WHERE {name} IS NOT NULL ORDER BY {order} {direction} LIMIT 1) AS t"
        );
        if db.any(&end, &format!("NOT ({})", db.values().starts_with(column, prefix))).await? {
            return Ok(false);
        }
    }
    Ok(true)
}
