//! Fetches a page as a single row. The driver wakes another thread for each row that it returns,
//! which costs several times what SQLite spends on it.

use sea_orm::{DbErr, QueryResult};

use crate::database::{Cell, CellType, Db, Sql};
use crate::database::{Column, Row, Table};

/// The row has the keys and then, for each column, the cells' shapes and their bytes run together.
/// All are aggregates over the same rows, so they are in the same order.
pub(super) async fn fetch(
    db: Db<'_>,
    table: &Table,
    columns: &[&Column],
    limit: u64,
    rest: Sql,
) -> Result<Option<Vec<Row>>, DbErr> {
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
    Ok(db.fetch(query).await?.first().and_then(|packed| unpack(packed, columns.len())))
}

fn unpack(packed: &QueryResult, columns: usize) -> Option<Vec<Row>> {
    let Some(keys) = packed.try_get_by_index::<Option<String>>(0).ok()? else {
        return Some(Vec::new());
    };
    let keys: Vec<i64> = keys.split(',').map(|key| key.parse().ok()).collect::<Option<_>>()?;
    // SQLite does not promise to aggregate in the subquery's order.
    if !keys.is_sorted() {
        return None;
    }
    let mut rows: Vec<_> = keys
        .into_iter()
        .map(|key| Row { key: vec![Cell::Int(key)], cells: Vec::with_capacity(columns) })
        .collect();
    for column in 0..columns {
        let shapes: String = packed.try_get_by_index(1 + 2 * column).ok()?;
        let bytes =
            packed.try_get_by_index::<Option<Vec<u8>>>(2 + 2 * column).ok()?.unwrap_or_default();
        let (mut shapes, mut rest) = (shapes.split(','), &bytes[..]);
        for row in &mut rows {
            row.cells.push(match shapes.next()? {
                "-" => Cell::Null,
                shape => match shape.parse::<isize>().ok()? {
                    length @ 0.. => {
                        Cell::Text(str::from_utf8(rest.split_off(..length as usize)?).ok()?.into())
                    }
                    complement => Cell::Bytes(rest.split_off(..!complement as usize)?.into()),
                },
            });
        }
        if shapes.next().is_some() || !rest.is_empty() {
            return None;
        }
    }
    Some(rows)
}
