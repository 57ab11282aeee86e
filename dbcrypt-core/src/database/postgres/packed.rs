//! Sends a page's new values as one long value for each column, and updates a range of keys.
//!
//! That takes the server a quarter less time than a join with arrays of text, which it has to take apart and store.
//! An array of integers has a fixed width, so finding an element takes no search.
//!
//! Pages are not read that way. It would spare dbcrypt some work, and make a rotation no faster.
//!
//! The planner copies the long values, which a generic plan would not. But that plan needs the bounds in the
//! statement's text, and a new text for each page would push the application's statements out of the driver's cache.

use sea_orm::sea_query::ArrayType;
use sea_orm::{DbBackend, Value};

use crate::database::{Cell, CellType, Column, Rows, Sql, Table};

/// No row has this as its `xmin`, so it stands for a key that is to be left alone.
const NO_VERSION: i32 = 0;

fn array<T: Into<Value>>(element: ArrayType, numbers: Vec<T>) -> Value {
    Value::Array(element, Some(Box::new(numbers.into_iter().map(Into::into).collect())))
}

/// For a table whose key is an integer, `ctid` and `xmin`. The update misses a row that has changed since it
/// was read, since that has another `xmin`.
pub(super) fn update(table: &Table, columns: &[&Column], rows: &Rows) -> Option<Sql> {
    let [key, _, xmin] = &table.key[..] else { return None };
    if key.cell_type != CellType::Int || xmin.sql != "t.xmin" {
        return None;
    }
    let (first, positions) = rows.positions()?;
    let span = positions.last()? + 1;
    let mut versions = vec![NO_VERSION; span];
    for (row, &position) in rows.iter().zip(&positions) {
        let Cell::Text(version) = &row.key[2] else { return None };
        // The server compares an `xid` with an integer bit by bit.
        versions[position] = version.parse::<u32>().ok()?.cast_signed();
    }

    let place = format!("{} - u.first + 1", key.sql);
    let mut sql = Sql::new(DbBackend::Postgres, format!("UPDATE {} SET ", table.source));
    for (index, column) in columns.iter().enumerate() {
        let bytes = format!("substr(u.v{index}, u.s{index}[{place}], u.n{index}[{place}])");
        let value = match column.cell_type() {
            CellType::Bytes => bytes,
            _ => format!("convert_from({bytes}, 'UTF8')"),
        };
        sql.separate(index, ", ").push(&format!("{} = {value}", column.quoted));
    }
    sql.push(" FROM (SELECT ").bind(first).push("::bigint AS first, ");
    sql.bind(first + (span - 1) as i64).push("::bigint AS last, ");
    sql.bind(array(ArrayType::Int, versions)).push("::integer[] AS versions");
    for (index, column) in columns.iter().enumerate() {
        let cells = rows.iter().map(|row| &row.cells[index]);
        let mut bytes = Vec::with_capacity(cells.clone().map(Cell::size).sum());
        let (mut starts, mut lengths) = (vec![1_i32; span], vec![0_i32; span]);
        for (cell, &position) in cells.zip(&positions) {
            let own = match (cell, column.cell_type()) {
                (Cell::Text(text), CellType::Text) => text.as_bytes(),
                (Cell::Bytes(own), CellType::Bytes) => own,
                _ => return None,
            };
            starts[position] = (bytes.len() + 1).try_into().ok()?;
            lengths[position] = own.len().try_into().ok()?;
            bytes.extend_from_slice(own);
        }
        sql.push(", ").bind(bytes).push(&format!("::bytea AS v{index}, "));
        sql.bind(array(ArrayType::Int, starts)).push(&format!("::integer[] AS s{index}, "));
        sql.bind(array(ArrayType::Int, lengths)).push(&format!("::integer[] AS n{index}"));
    }
    let (from, to) = (key.compared(">="), key.compared("<="));
    sql.push(&format!(") u WHERE {from}u.first AND {to}u.last"));
    sql.push(&format!(" AND t.xmin = u.versions[{place}]"));
    Some(sql)
}
