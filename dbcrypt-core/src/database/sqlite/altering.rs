//! Changing a column's type on SQLite, which has no statement for it.
//!
//! Making the table anew would fire cascades and lose triggers. No stored byte depends on a
//! declared type, so the definition's text is edited, as SQLite's manual allows for such changes.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::database::jobs::{Altering, Widening};
use crate::database::{Class, Db, Table, tokens};

/// What can follow the type in a column's definition.
const CONSTRAINTS: [&str; 11] = [
    "CONSTRAINT",
    "PRIMARY",
    "NOT",
    "NULL",
    "UNIQUE",
    "CHECK",
    "DEFAULT",
    "COLLATE",
    "REFERENCES",
    "GENERATED",
    "AS",
];
const READ_AGAIN: &str = "PRAGMA writable_schema = RESET";

pub(super) fn text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The statements that replace a table's definition, `sql`, by the SQL expression `edited`.
pub(super) fn edit_definition(table: &Table, sql: &str, edited: &str) -> Vec<String> {
    let [master, view] =
        ["sqlite_master", "dbcrypt_changed"].map(|name| table.name.sibling(name).quoted(BACKEND));
    let (name, length) = (text(&table.name.table), sql.chars().count());
    vec![
        "PRAGMA writable_schema = ON /* since ALTER TABLE cannot do this */".into(),
        format!(
            "UPDATE {master} SET sql = {edited} WHERE type = 'table' AND name = {name} AND length(sql) = {length}"
        ),
        READ_AGAIN.into(),
        // This fails if the definition no longer parses, and makes other connections read it again.
        format!("CREATE VIEW {view} AS SELECT 1"),
        format!("DROP VIEW {view}"),
    ]
}

#[async_trait]
impl Altering for Sqlite {
    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[Widening<'_>],
    ) -> Result<Vec<String>, DbErr> {
        let master = table.name.sibling("sqlite_master").quoted(BACKEND);
        let query = format!(
            "SELECT sql FROM {master} WHERE type = 'table' AND name = {}",
            text(&table.name.table)
        );
        let sql: String = db.fetch_as(db.sql(query)).await?.pop().unwrap_or_default();
        let all = tokens::split(BACKEND, &sql);
        let (mut edited, mut kept_from) = (String::new(), 1);
        for item in tokens::items(&all).into_iter().take(table.columns.len()) {
            let Some(widening) =
                columns.iter().find(|widening| item[0].is_named(&widening.column.name))
            else {
                continue;
            };
            let declared =
                &item[1..][..tokens::find(&item[1..], &CONSTRAINTS).unwrap_or(item.len() - 1)];
            let [start, end] = [tokens::span(declared).start, tokens::span(declared).end]
                .map(|at| sql[..at.max(item[0].end())].chars().count() + 1);
            // Outside a `STRICT` table, `ANY` would turn text into numbers.
            let new_type =
                if matches!(widening.column.class, Class::Any(_)) { "TEXT" } else { "ANY" };
            edited +=
                &format!("substr(sql, {kept_from}, {}) || '{new_type}' || ", start - kept_from);
            kept_from = end;
        }
        Ok(edit_definition(table, &sql, &format!("{edited}substr(sql, {kept_from})")))
    }

    async fn run(&self, db: Db<'_>, statements: &[String]) -> Result<(), DbErr> {
        let transaction = db.begin().await?;
        let db = Db::from(&transaction);
        // A connection learns of other connections' DDL only when it reads.
        db.run("SELECT count(*) FROM sqlite_master").await?;
        for statement in statements {
            if let Err(error) = db.run(statement).await {
                // The setting would outlive the rollback.
                return db.run(READ_AGAIN).await.and(Err(error));
            }
        }
        transaction.commit().await
    }
}
