//! Changing a column's type on MySQL.
//!
//! `MODIFY` resets whatever it does not repeat, so a new definition is the server's own with only
//! the type replaced.

use std::ops::Range;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::dependents::{Index, WHOLE_PREFIX, is_whole_column};
use super::schema::{base_type, is_json_check};
use super::{BACKEND, MySql, session};
use crate::cipher::format::Storage;
use crate::database::jobs::{Altering, Widening};
use crate::database::statement::quote;
use crate::database::tokens::{self, Token};
use crate::database::{Class, Column, Db, Table, definitions};

/// The bytes that InnoDB gives an index, and one column of an index in the old row formats.
const INDEX_BYTES: u64 = 3072;
const OLD_COLUMN_BYTES: u64 = 767;
const WIDEST_VARCHAR: u64 = 768;
/// How much of a long value an index keeps: its header and its nonce, which tell values apart.
const PREFIX: u64 = 64;
/// No number or time takes more room in an index.
const SCALAR_BYTES: u64 = 32;

/// What can follow the type in a column's definition.
const PROPERTIES: [&str; 12] = [
    "COMPRESSED",
    "CHARACTER",
    "COLLATE",
    "NOT",
    "NULL",
    "DEFAULT",
    "ON",
    "COMMENT",
    "CHECK",
    "INVISIBLE",
    "WITHOUT",
    "AUTO_INCREMENT",
];

#[async_trait]
impl Altering for MySql {
    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        column.class == Class::Binary || (column.class, storage) == (Class::Text, Storage::Text)
    }

    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[Widening<'_>],
    ) -> Result<Vec<String>, DbErr> {
        let definition = session::definition(db, table).await?;
        let all = tokens::split(BACKEND, &definition);
        let items = tokens::items(&all);
        let layout = Layout {
            table,
            columns,
            indexes: items
                .iter()
                .filter_map(|item| Index::parse(item))
                .filter(|index| !index.is_full_text())
                .collect(),
            is_old: all.windows(3).any(|option| {
                option[0].is("ROW_FORMAT") && option[2].is_any(&["COMPACT", "REDUNDANT"])
            }),
        };
        let (mut first, mut actions, mut long) = (Vec::new(), Vec::new(), Vec::new());
        for widening in columns {
            let column = widening.column;
            let item =
                items.iter().find(|item| item[0].text == column.quoted).ok_or_else(|| {
                    DbErr::Custom(format!(
                        "cannot find {} in SHOW CREATE TABLE",
                        table.name_of(&column.name)
                    ))
                })?;
            let default = exact_default(db, table, widening, item).await?;
            let modify = |new_type| modify(&definition, item, widening, new_type, &default);
            // Straight to text, a float keeps six digits and a bit field becomes raw bytes.
            first.extend(match base_type(column) {
                "float" => Some(modify("double")),
                "bit" => Some(modify("bigint unsigned")),
                _ => None,
            });
            let width = layout.width(widening);
            let new_type =
                match (is_binary(widening), width.filter(|width| *width >= widening.room)) {
                    (false, Some(width)) => format!("varchar({width})"),
                    (true, Some(width)) => format!("varbinary({width})"),
                    (binary, None) => {
                        long.push((column, width.filter(|width| *width >= WHOLE_PREFIX)));
                        if binary { "longblob" } else { "longtext" }.into()
                    }
                };
            actions.push(modify(&new_type));
        }
        actions.extend(
            layout.indexes.iter().filter_map(|index| with_prefixes(&definition, index, &long)),
        );
        let has_instants = columns.iter().any(|widening| base_type(widening.column) == "timestamp");
        let settings = format!(
            "{}{}",
            session::STRICT,
            if has_instants { ", time_zone = '+00:00'" } else { "" }
        );
        let steps = [first, actions].into_iter().filter(|step| !step.is_empty());
        Ok([settings]
            .into_iter()
            .chain(steps.map(|step| format!("ALTER TABLE {} {}", table.quoted, step.join(", "))))
            .collect())
    }

    fn is_transactional(&self) -> bool {
        false
    }

    async fn run(&self, db: Db<'_>, statements: &[String]) -> Result<(), DbErr> {
        let transaction = db.begin().await?;
        let inner = Db::from(&transaction);
        let outcome = session::restoring(inner, async {
            for statement in statements {
                inner.run(statement).await?;
            }
            Ok(())
        })
        .await;
        // DDL commits, so a savepoint is gone by now.
        transaction
            .commit()
            .await
            .or_else(|error| if db.is_transaction() { Ok(()) } else { Err(error) })
            .and(outcome)
    }
}

fn is_binary(widening: &Widening<'_>) -> bool {
    widening.column.class == Class::Binary || widening.storage == Storage::Binary
}

/// The room that a table's indexes leave for its columns.
struct Layout<'a, 't> {
    table: &'a Table,
    columns: &'a [Widening<'a>],
    indexes: Vec<Index<'a, 't>>,
    is_old: bool,
}

impl Layout<'_, '_> {
    /// The width that every index over the whole column can take. It is `None` if there is no such
    /// index, or if that width would be too narrow.
    fn width(&self, widening: &Widening<'_>) -> Option<u64> {
        let column = widening.column;
        let has_it = |index: &&Index<'_, '_>| {
            index.parts.iter().any(|part| is_whole_column(part) && part[0].text == column.quoted)
        };
        let bytes = self.indexes.iter().filter(has_it).map(|index| self.share(index)).min()?;
        let bytes = if self.is_old { bytes.min(OLD_COLUMN_BYTES) } else { bytes };
        let width = WIDEST_VARCHAR.min(if is_binary(widening) { bytes } else { bytes / 4 });
        // Turned into bytes, each character may need four.
        let growth = if is_binary(widening) && column.class != Class::Binary { 4 } else { 1 };
        Some(width).filter(|width| {
            *width
                >= widening.needed.max(declared_width(column).unwrap_or(0).saturating_mul(growth))
        })
    }

    /// The bytes of an index that each of its widened columns gets.
    fn share(&self, index: &Index<'_, '_>) -> u64 {
        let is_widened = |part: &&&[Token<'_>]| {
            is_whole_column(part)
                && self.columns.iter().any(|widening| widening.column.quoted == part[0].text)
        };
        let (widened, others): (Vec<_>, Vec<_>) = index.parts.iter().partition(is_widened);
        let bytes = |part: &&[Token<'_>]| match self.table.column(&part[0].unquoted()) {
            Some(column) if column.class == Class::Scalar => SCALAR_BYTES,
            Some(column) => {
                let width = part
                    .get(2)
                    .and_then(|prefix| prefix.text.parse().ok())
                    .or(declared_width(column));
                width.unwrap_or(0) * if column.class == Class::Binary { 1 } else { 4 }
            }
            // An expression, whose width is not shown.
            None => INDEX_BYTES / 2,
        };
        INDEX_BYTES.saturating_sub(others.into_iter().map(bytes).sum())
            / widened.len().max(1) as u64
    }
}

/// In characters or bytes. `capacity` has 0 for `binary(n)`.
fn declared_width(column: &Column) -> Option<u64> {
    match base_type(column) {
        "binary" => column.declared.split(['(', ')']).nth(1)?.parse().ok(),
        _ => column.capacity,
    }
}

/// The column's default as a hex literal, where the printed one would not give the same bytes.
/// MariaDB prints `?` for a character of four bytes, and a binary default as if it were text.
async fn exact_default(
    db: Db<'_>,
    table: &Table,
    widening: &Widening<'_>,
    item: &[Token<'_>],
) -> Result<Option<String>, DbErr> {
    let column = widening.column;
    let printed = tokens::find(item, &["DEFAULT"]).and_then(|at| item.get(at + 1));
    let Some(printed) = printed.filter(|printed| printed.is_string()) else { return Ok(None) };
    if column.class == Class::Binary {
        return Ok(Some(format!(
            "x'{}'",
            hex::encode(session::unescaped(printed.text.as_bytes()))
        )));
    }
    if !printed.text.contains('?') {
        return Ok(None);
    }
    let (name, from) = (&column.quoted, &table.quoted);
    let read = async |db: Db<'_>, value: &str, from: &str| {
        let query = format!("SELECT HEX(CONVERT({value} USING utf8mb4)) FROM {from} LIMIT 1");
        db.fetch_as::<String>(db.sql(query)).await.map(|mut rows| rows.pop())
    };
    let mut hex = read(db, &format!("DEFAULT({name})"), from).await?;
    if hex.is_none() {
        // `DEFAULT()` needs a row, so an empty table takes a copy of the column that has one.
        let transaction = db.begin().await?;
        let db = Db::from(&transaction);
        db.run(&format!(
            "CREATE TEMPORARY TABLE dbcrypt_default SELECT {name} FROM {from} LIMIT 0"
        ))
        .await?;
        let copied = async {
            db.run("INSERT INTO dbcrypt_default VALUES ()").await?;
            read(db, name, "dbcrypt_default").await
        };
        let copied = copied.await;
        db.run("DROP TEMPORARY TABLE dbcrypt_default").await?;
        transaction.commit().await?;
        hex = copied?;
    }
    // Not `_utf8mb4 x'...'`, which MariaDB garbles as the default of a text column.
    Ok(hex.map(|hex| format!("(CONVERT(x'{hex}' USING utf8mb4))")))
}

/// `exact_default` replaces the default that the definition prints.
fn modify(
    definition: &str,
    item: &[Token<'_>],
    widening: &Widening<'_>,
    new_type: &str,
    exact_default: &Option<String>,
) -> String {
    let starts: Vec<_> = tokens::outermost(item)
        .into_iter()
        .skip(2)
        .filter(|at| item[*at].is_any(&PROPERTIES) && !item[at - 1].is_any(&["NOT", "DEFAULT"]))
        .collect();
    let mut modify = format!("MODIFY {} {new_type}", item[0].text);
    for (start, end) in starts.iter().zip(starts.iter().skip(1).chain([&item.len()])) {
        let property = &item[*start..*end];
        let is_json = |check: &definitions::Check<'_, '_>| {
            is_json_check(tokens::parenthesis(check.tokens), &widening.column.name)
        };
        match property {
            // What the new type cannot have.
            [first, ..]
                if first.is("ON")
                    || is_binary(widening) && first.is_any(&["CHARACTER", "COLLATE"]) => {}
            _ if definitions::checks(property).iter().any(is_json) => {}
            [first, b, bits] if first.is("DEFAULT") && b.is("b") => {
                modify += &format!(
                    " DEFAULT ({})",
                    u64::from_str_radix(&bits.unquoted(), 2).unwrap_or(0)
                );
            }
            [first, value @ ..]
                if first.is("DEFAULT") && !value.iter().all(|one| one.is("NULL")) =>
            {
                let value = exact_default.as_deref().unwrap_or(&definition[tokens::span(value)]);
                // Oracle's MySQL gives text and blobs a default only in parentheses.
                modify += &match new_type.starts_with("long") {
                    true => format!(" DEFAULT ({value})"),
                    false => format!(" DEFAULT {value}"),
                };
            }
            _ => modify += &format!(" {}", &definition[tokens::span(property)]),
        }
    }
    modify
}

/// Makes an index anew over a prefix of each `long` column. A unique index that has no room for a
/// whole plaintext is left to the server: MariaDB hashes it, and MySQL refuses.
fn with_prefixes(
    definition: &str,
    index: &Index<'_, '_>,
    long: &[(&Column, Option<u64>)],
) -> Option<String> {
    let Range { start, end } = tokens::span(index.item);
    let mut again = definition[start..end].to_owned();
    for part in index.parts.iter().rev().filter(|part| is_whole_column(part)) {
        let Some((_, width)) = long.iter().find(|(column, _)| column.quoted == part[0].text) else {
            continue;
        };
        // A unique index has to cover all of each plaintext, for as long as there is any.
        let prefix = if index.is_unique() { (*width)? } else { PREFIX };
        again.insert_str(part[0].end() - start, &format!("({prefix})"));
    }
    (again.len() > end - start)
        .then(|| format!("DROP INDEX {}, ADD {again}", quote(BACKEND, &index.name)))
}
