//! Fetches some of a column's encrypted values. No plaintext leaves the server.

use futures_util::future::join_all;
use sea_orm::{DbBackend, DbErr};

use crate::cipher::format::{Header, MAGIC};
use crate::database::{Cell, CellType, Class, Column, Db, Table};

const LONG_VALUE: u32 = 4096;
const COLUMNS_PER_QUERY: usize = 40;
const QUERIES_AT_ONCE: usize = 2;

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
    let start = |column: &Column| db.values().slice(column, 1, LONG_VALUE as usize + 1);
    let is_ours = |column: &Column| db.values().starts_with(column, MAGIC);
    let mut found = vec![Found::default(); columns.len()];
    let mut wanted: Vec<_> = columns.iter().copied().enumerate().collect();
    if db.server().copies_subqueries() {
        // The first few rows are enough if they are the whole table, or are all encrypted.
        let glance = |table: &Table, column: &Column| {
            let (test, start, from) = (is_ours(column), start(column), &table.with_children);
            format!("CASE WHEN {test} THEN {start} END FROM {from} LIMIT {most}")
        };
        read_each(db, &wanted, glance, &mut found).await?;
        wanted.retain(|(place, _)| found[*place].rows == most && found[*place].has_null);
        wanted.iter().for_each(|(place, _)| found[*place] = Found::default());
    }
    let search = |table: &Table, column: &Column| {
        let rows = first_rows(table, column, Some(within));
        format!("{} FROM {rows} WHERE {} LIMIT {most}", start(column), is_ours(column))
    };
    read_each(db, &wanted, search, &mut found).await?;
    Ok(found.into_iter().map(Found::into_sample).collect())
}

/// What a query has returned of one column.
#[derive(Clone, Default)]
struct Found {
    rows: u32,
    has_null: bool,
    has_long: bool,
    values: Sample,
}

impl Found {
    fn add(&mut self, value: Option<Vec<u8>>) {
        self.rows += 1;
        self.has_null |= value.is_none();
        match value.and_then(|value| Some((Header::parse(&value)?, value))) {
            Some((_, value)) if value.len() > LONG_VALUE as usize => self.has_long = true,
            value => self.values.extend(value),
        }
    }

    fn into_sample(self) -> Option<Sample> {
        (!self.has_long || !self.values.is_empty()).then_some(self.values)
    }
}

/// Adds the rows of each column's query to its place in `found`. `query` goes on after `SELECT`.
async fn read_each(
    db: Db<'_>,
    columns: &[(usize, (&Table, &Column))],
    query: impl Fn(&Table, &Column) -> String,
    found: &mut [Found],
) -> Result<(), DbErr> {
    let text = if db.backend() == DbBackend::Postgres { CellType::Text } else { CellType::Bytes };
    let at_once = if db.is_embedded() || db.is_transaction() { 1 } else { QUERIES_AT_ONCE };
    // A union has one type.
    for (is_binary, cell_type) in [(true, CellType::Bytes), (false, text)] {
        let selects: Vec<_> = (columns.iter())
            .filter(|(_, (_, column))| (column.class == Class::Binary) == is_binary)
            // Multiplying makes the result a 64-bit integer on every server.
            .map(|(place, (table, column))| {
                format!("SELECT {place} + 0 * 10000000000, {}", query(table, column))
            })
            .collect();
        for turn in selects.chunks(COLUMNS_PER_QUERY * at_once) {
            let fetches = turn.chunks(COLUMNS_PER_QUERY).map(|some| db.fetch(db.union_all(some)));
            // All run to their end: a cancelled one could leave its transaction open in the pool.
            let results: Result<Vec<_>, _> = join_all(fetches).await.into_iter().collect();
            for row in results?.into_iter().flatten() {
                let place = row.try_get_by_index::<i64>(0)? as usize;
                found[place].add(Cell::read(&row, 1, cell_type)?.into_bytes());
            }
        }
    }
    Ok(())
}

fn first_rows(table: &Table, column: &Column, within: Option<u32>) -> String {
    let (value, name, from) = (&column.sql, &column.quoted, &table.with_children);
    within.map_or(from.clone(), |limit| {
        format!("(SELECT {value} AS {name} FROM {from} LIMIT {limit}) AS t")
    })
}
