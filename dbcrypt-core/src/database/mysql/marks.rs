//! A unique column in the order of its bytes, which the state tables have too.
//!
//! An index on text has the order of the column's collation. So `LIKE` finds the values by their starts, and their
//! bytes decide. Marks are worked out and not looked up, since nonces are spread evenly.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, MySql, queueing, session};
use crate::cipher::format::Storage;
use crate::database::jobs::{Access, LeadingIndex, Marks, OldValues, Span, Values};
use crate::database::statement::quote;
use crate::database::{Column, Db, Mark, Sql, Table};

/// A mark has this many characters of a nonce. They are read as a number, which is below `END`.
const WIDTH: u32 = 4;
const END: u64 = 64_u64.pow(WIDTH);

/// MariaDB's unique index on a long column is a hash, which has no order.
const INDEXES: &str = "
    SELECT index_name, CAST(index_type = 'BTREE' AND COALESCE(sub_part, 999) >= ? AS SIGNED) FROM information_schema.statistics
    WHERE table_schema = ? AND table_name = ? AND column_name = ? AND seq_in_index = 1";

/// Runs DDL, which needs the table to itself for a moment at its start and at its end.
async fn alter(pool: Db<'_>, statement: &str) -> Result<(), DbErr> {
    let transaction = pool.begin().await?;
    let own = Db::from(&transaction);
    let outcome = session::restoring(own, async {
        own.run("SET SESSION lock_wait_timeout = 1").await?;
        queueing::run_briefly(pool, own, statement).await
    })
    .await;
    transaction.commit().await.and(outcome)
}

/// The header, and the first `width` characters of this number.
fn spell(header: &[u8], number: u64, width: u32) -> String {
    let digits =
        (1..=width).map(|place| Mark::DIGITS[(number >> (6 * (WIDTH - place))) as usize % 64]);
    header.iter().copied().chain(digits).map(char::from).collect()
}

fn number(header: &[u8], mark: Mark) -> u64 {
    let digits = mark.as_bytes().iter().skip(header.len()).take(WIDTH as usize);
    digits
        .fold(0, |sum, digit| sum * 64 + Mark::DIGITS.partition_point(|other| other < digit) as u64)
}

/// How many numbers the shortest start covers that begins at `from`, and covers no more than `most`.
fn unit(from: u64, most: u64) -> u64 {
    64_u64.pow((from.trailing_zeros().min(most.max(1).ilog2()) / 6).min(WIDTH))
}

/// About `most` numbers on. It is reached with fewer than 64 starts.
fn advance(from: u64, most: u64) -> u64 {
    let unit = unit(from, most);
    (from + most.max(1) / unit * unit).min((from + 1).next_multiple_of(unit * 64))
}

/// The starts of just the values whose numbers are in this range.
fn starts(header: &[u8], mut from: u64, to: u64) -> Vec<String> {
    let mut starts = Vec::new();
    while from < to {
        let unit = unit(from, to - from);
        starts.push(spell(header, from, WIDTH - unit.ilog(64)));
        from += unit;
    }
    starts
}

#[async_trait]
impl Marks for MySql {
    async fn indexes(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
    ) -> Result<Vec<LeadingIndex>, DbErr> {
        let values = vec![
            (Mark::PLACE_LENGTH as i64).into(),
            table.name.schema.clone().into(),
            (&table.name.table).into(),
            (&column.name).into(),
        ];
        let rows: Vec<(String, i64)> = db.query(INDEXES, values).await?;
        Ok(rows
            .into_iter()
            .map(|(name, usable)| LeadingIndex { name, is_usable: usable != 0 })
            .collect())
    }

    async fn create_index(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<Access, DbErr> {
        let (quoted, length) = (quote(BACKEND, name), Mark::PLACE_LENGTH);
        let create = format!(
            "ALTER TABLE {} ADD INDEX {quoted} ({}({length})), LOCK = NONE",
            table.quoted, column.quoted
        );
        alter(db, &create).await?;
        Ok(Access::Index(name.into()))
    }

    async fn drop_index(&self, db: Db<'_>, table: &Table, name: &str) -> Result<(), DbErr> {
        let drop = format!(
            "ALTER TABLE {} DROP INDEX {}, LOCK = NONE",
            table.quoted,
            quote(BACKEND, name)
        );
        alter(db, &drop).await
    }

    fn source(&self, values: &OldValues<'_>, _: Option<Mark>) -> String {
        match &values.access {
            Access::Index(name) => {
                format!("{} FORCE INDEX ({}) WHERE", values.table.source, quote(BACKEND, name))
            }
            _ => format!("{} WHERE", values.table.source),
        }
    }

    async fn next(
        &self,
        db: Db<'_>,
        values: &OldValues<'_>,
        from: Option<Mark>,
        rows: u64,
    ) -> Result<Option<Mark>, DbErr> {
        if values.storage == Storage::Binary {
            return values.next_in_index(db, from, rows).await;
        }
        let from = from.map_or(0, |mark| number(&values.header, mark));
        let to = advance(from, END.saturating_mul(rows) / values.rows.max(1));
        let text = format!("{:+<1$}", spell(&values.header, to, WIDTH), Mark::LENGTH);
        Ok(Mark::parse(&text).filter(|_| to < END))
    }

    fn within(&self, db: Db<'_>, sql: &mut Sql, values: &OldValues<'_>, span: Span) {
        if values.storage == Storage::Binary {
            return values.push_bounds(db, sql, span);
        }
        let (header, column) = (&values.header, values.column);
        let [from, to] = [(span.0, 0), (span.1, END)]
            .map(|(mark, end)| mark.map_or(end, |mark| number(header, mark)));
        sql.push("(FALSE");
        for start in starts(header, from, to) {
            sql.push(&format!(" OR {} LIKE ", column.sql)).bind(format!("{start}%"));
        }
        sql.push(")");
        for (operator, mark) in [(">=", span.0), ("<", span.1)] {
            if let Some(mark) = mark {
                let place = self.slice(column, 1, Mark::PLACE_LENGTH);
                sql.push(&format!(" AND {place} {operator} ")).bind(mark.as_bytes().to_vec());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_steps_cover_every_number_once_with_few_starts() {
        let (mut from, mut steps) =
            (0, [1, 5000, 63, 300_000, 4096, 0, 70, END / 3].into_iter().cycle());
        while from < END {
            let to = advance(from, steps.next().unwrap()).min(END);
            let starts = starts(b"h", from, to);
            let covered: u64 = starts.iter().map(|start| END >> (6 * (start.len() - 1))).sum();
            assert!(to > from && starts.len() <= 64 && covered == to - from);
            assert!(spell(b"h", from, WIDTH).starts_with(&starts[0]));
            assert!(spell(b"h", to - 1, WIDTH).starts_with(starts.last().unwrap()));
            assert!(starts.is_sorted_by(|a, b| a < b));
            from = to;
        }
        assert_eq!(starts(b"h", 0, END), ["h"]);
    }
}
