//! Moves a whole page as a few long values, so that SQLite goes through the rows in a loop of its own.
//!
//! The driver wakes another thread for each row that it returns, and copies each parameter, which
//! costs several times what SQLite spends on them.
//!
//! A second driver, with the cipher as an SQL function, could not use the caller's connection. It would also put
//! the cipher on the one thread that writes.

use sea_orm::{DbBackend, DbErr, QueryResult};

use crate::database::{Cell, CellType, Db, Sql};
use crate::database::{Column, Rows, Table};
use crate::decimal;

/// Of a value's start in its blob, and of its length.
const DIGITS: usize = 7;

/// The row has the keys and then, for each column, the cells' shapes and their bytes run together.
/// All are aggregates over the same rows, so they are in the same order.
pub(super) async fn fetch(
    db: Db<'_>,
    table: &Table,
    columns: &[&Column],
    limit: u64,
    rest: Sql,
) -> Result<Option<Rows>, DbErr> {
    let [key] = &table.key[..] else { return Ok(None) };
    if key.cell_type != CellType::Int {
        return Ok(None);
    }
    let (mut outer, mut inner) =
        (String::from("SELECT group_concat(k)"), format!("SELECT {} AS k", key.sql));
    for (index, column) in columns.iter().enumerate() {
        inner += &format!(", {0} AS v{index}, length(CAST({0} AS BLOB)) AS n{index}", column.sql);
        // A shape is the length of text, the complement of a blob's, `-` for NULL, or `?`.
        outer += &format!(
            ", group_concat(CASE WHEN n{index} > {limit} THEN '?' ELSE CASE typeof(v{index}) \
             WHEN 'text' THEN n{index} WHEN 'blob' THEN ~n{index} WHEN 'null' THEN '-' ELSE '?' END END), \
             CAST(group_concat(CASE WHEN n{index} <= {limit} THEN v{index} END, '') AS BLOB)"
        );
    }
    let mut query = rest.after(&format!("{outer} FROM ({inner} "));
    query.push(")");
    let packed = db.fetch(query).await?;
    // A statement that was waiting for the connection can run while this unpacks.
    tokio::task::yield_now().await;
    Ok(packed.first().and_then(|packed| unpack(packed, columns.len())))
}

fn unpack(packed: &QueryResult, columns: usize) -> Option<Rows> {
    let keys = packed.try_get_by_index::<Option<String>>(0).ok()?.unwrap_or_default();
    let keys: Vec<i64> =
        keys.split_terminator(',').map(|key| key.parse().ok()).collect::<Option<_>>()?;
    // SQLite does not promise to aggregate in the subquery's order.
    if !keys.is_sorted() {
        return None;
    }
    let part = |index| {
        packed.try_get_by_index::<Option<Vec<u8>>>(index).ok().map(Option::unwrap_or_default)
    };
    let parts: Vec<_> = (1..=2 * columns).map(part).collect::<Option<_>>()?;
    let mut columns = Vec::new();
    for [shapes, bytes] in parts.as_chunks().0 {
        columns.push((str::from_utf8(shapes).ok()?.split_terminator(','), &bytes[..]));
    }
    let mut rows = Rows::new(1, columns.len(), keys.len());
    for key in keys {
        rows.push(Cell::Int(key));
        for (shapes, rest) in &mut columns {
            rows.push(match shapes.next()? {
                "-" => Cell::Null,
                shape => match shape.parse::<isize>().ok()? {
                    length @ 0.. => {
                        Cell::Text(str::from_utf8(rest.split_off(..length as usize)?).ok()?.into())
                    }
                    complement => Cell::Bytes(rest.split_off(..!complement as usize)?.into()),
                },
            });
        }
    }
    columns
        .iter_mut()
        .all(|(shapes, rest)| shapes.next().is_none() && rest.is_empty())
        .then_some(rows)
}

/// An update that cuts each row's value out of one blob for its column. `start` goes up to `SET`.
pub(super) fn update(
    start: String,
    table: &Table,
    columns: &[&Column],
    rows: &Rows,
) -> Option<Sql> {
    let ([key], (first, positions)) = (&table.key[..], rows.positions()?) else { return None };
    let span = positions.last()? + 1;
    if !table.has_integer_key() {
        return None;
    }
    let mut sql = Sql::new(DbBackend::Sqlite, start);
    let position = |sql: &mut Sql, width: usize| {
        sql.push(&format!("({} - ", key.sql))
            .bind(first)
            .push(") * ")
            .bind(width as i64)
            .push(" + 1");
    };
    for (index, column) in columns.iter().enumerate() {
        let cells = rows.iter().map(|row| &row.cells[index]);
        let is_text = matches!(cells.clone().next()?, Cell::Text(_));
        let longest = cells.clone().map(Cell::size).max()?;
        let is_uniform = span == rows.len() && cells.clone().all(|cell| cell.size() == longest);
        let mut bytes = Vec::with_capacity(cells.clone().map(Cell::size).sum());
        let mut places = vec![b'0'; if is_uniform { 0 } else { span * 2 * DIGITS }];
        for (cell, position) in cells.zip(&positions) {
            let own = match cell {
                Cell::Text(text) if is_text => text.as_bytes(),
                Cell::Bytes(own) if !is_text => own,
                _ => return None,
            };
            if let Some(place) = places.chunks_mut(2 * DIGITS).nth(*position) {
                decimal::spell(&mut place[..DIGITS], bytes.len() + 1).then_some(())?;
                decimal::spell(&mut place[DIGITS..], own.len()).then_some(())?;
            }
            bytes.extend_from_slice(own);
        }
        // Any part of an empty blob is NULL.
        bytes.push(0);
        sql.separate(index, ", ")
            .push(&format!("{} = CAST(substr(", column.quoted))
            .bind(bytes)
            .push(", ");
        if is_uniform {
            position(&mut sql, longest);
            sql.push(", ").bind(longest as i64);
        } else {
            for (index, offset) in [0, DIGITS].into_iter().enumerate() {
                position(
                    sql.separate(index, ", ").push("CAST(substr(").bind(places.clone()).push(", "),
                    2 * DIGITS,
                );
                sql.push(&format!(" + {offset}, {DIGITS}) AS integer)"));
            }
        }
        sql.push(if is_text { ") AS text)" } else { ") AS blob)" });
    }
    sql.push(&format!(" WHERE {} BETWEEN ", key.sql))
        .bind(first)
        .push(" AND ")
        .bind(first + (span - 1) as i64);
    if span > rows.len() {
        let mut is_wanted = vec![0_u8; span];
        positions.iter().for_each(|position| is_wanted[*position] = 1);
        position(sql.push(" AND substr(").bind(is_wanted).push(", "), 1);
        sql.push(", 1) = x'01'");
    }
    Some(sql)
}
