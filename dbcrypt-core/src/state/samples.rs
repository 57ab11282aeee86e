//! Fetches some of a column's encrypted values. No plaintext leaves the server.

use sea_orm::{DbBackend, DbErr};

use crate::cipher::format::{Header, MAGIC};
use crate::database::{Cell, CellType, Class, Column, Db, Table};

const LONG_VALUE: u32 = 4096;
const COLUMNS_PER_QUERY: usize = 40;

/// Some encrypted values of a column.
pub type Sample = Vec<(Header, Vec<u8>)>;

/// A few encrypted values of a column, from among its first `within` rows if given.
pub async fn sample(
    db: Db<'_>,
    table: &Table,
    column: &Column,
    within: Option<u32>,
) -> Result<Vec<Vec<u8>>, DbErr> {
    let rows = first_rows(table, column, within);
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

/// Visits up to `most` encrypted values from among a column's first `within` rows. Long ones are
/// passed over, unless there are no others.
pub async fn visit(
    db: Db<'_>,
    (table, column): (&Table, &Column),
    (within, most): (u32, u32),
    mut visit: impl FnMut(Header, Vec<u8>) + Send,
) -> Result<(), DbErr> {
    let query = format!(
        "SELECT {} FROM {} WHERE {} <= {LONG_VALUE} AND {} LIMIT {most}",
        db.values().value(column),
        first_rows(table, column, Some(within)),
        db.values().length(column),
        db.values().starts_with(column, MAGIC)
    );
    let mut has_visited = false;
    db.for_each(db.sql(query), |row| {
        let value = Cell::read(&row, 0, column.cell_type())?.into_bytes().unwrap_or_default();
        if let Some(header) = Header::parse(&value) {
            has_visited = true;
            visit(header, value);
        }
        Ok(())
    })
    .await?;
    if !has_visited {
        for value in sample(db, table, column, Some(within)).await? {
            Header::parse(&value).into_iter().for_each(|header| visit(header, value.clone()));
        }
    }
    Ok(())
}

/// For each column, the encrypted values among its first `within` rows, up to `most`. It is `None`
/// for a column that has only long ones.
pub async fn sample_all(
    db: Db<'_>,
    columns: &[(&Table, &Column)],
    (within, most): (u32, u32),
) -> Result<Vec<Option<Sample>>, DbErr> {
    let (mut samples, mut has_long) = (vec![Vec::new(); columns.len()], vec![false; columns.len()]);
    // A union has one type.
    let (binary, text): (Vec<_>, Vec<_>) =
        columns.iter().enumerate().partition(|(_, (_, column))| column.class == Class::Binary);
    for some in binary.chunks(COLUMNS_PER_QUERY).chain(text.chunks(COLUMNS_PER_QUERY)) {
        let select = |(place, (table, column)): &(usize, &(&Table, &Column))| {
            format!(
                "SELECT {place} + 0 * 10000000000, {} FROM {} WHERE {} LIMIT {most}",
                db.values().slice(column, 1, LONG_VALUE as usize + 1),
                first_rows(table, column, Some(within)),
                db.values().starts_with(column, MAGIC)
            )
        };
        let cell_type = if db.backend() == DbBackend::Postgres {
            some[0].1.1.cell_type()
        } else {
            CellType::Bytes
        };
        for row in db.fetch(db.union_all(some.iter().map(select))).await? {
            let place = row.try_get_by_index::<i64>(0)? as usize;
            let value = Cell::read(&row, 1, cell_type)?.into_bytes();
            match value.and_then(|value| Some((Header::parse(&value)?, value))) {
                Some((_, value)) if value.len() > LONG_VALUE as usize => has_long[place] = true,
                value => samples[place].extend(value),
            }
        }
    }
    Ok(samples
        .into_iter()
        .zip(has_long)
        .map(|(values, has_long)| (!has_long || !values.is_empty()).then_some(values))
        .collect())
}

fn first_rows(table: &Table, column: &Column, within: Option<u32>) -> String {
    let (value, name, from) = (&column.sql, &column.quoted, &table.with_children);
    within.map_or(from.clone(), |limit| {
        format!("(SELECT {value} AS {name} FROM {from} LIMIT {limit}) AS t")
    })
}
