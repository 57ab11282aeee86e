//! Guards on SQLite.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::database::jobs::{Guards, guards};
use crate::database::statement::quote;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Guards for Sqlite {
    fn install(&self, table: &Table, column: &Column, name: &str, keys: &Table) -> Vec<String> {
        let (new, keys) = (guards::in_row("NEW", column), quote(BACKEND, &keys.name.table));
        let allowed =
            guards::condition(self, &new, &keys, |prefix| format!("CAST({prefix} AS BLOB)"), "");
        let (quoted, message) = (&column.quoted, guards::message(table, column));
        let changed = format!("NEW.{quoted} IS NOT OLD.{quoted} COLLATE BINARY AND ");
        [("i", "INSERT".to_owned(), ""), ("u", format!("UPDATE OF {quoted}"), &changed)]
            .map(|(suffix, event, changed)| {
                format!(
                    "CREATE TRIGGER {} BEFORE {event} ON {} WHEN NEW.{quoted} IS NOT NULL AND {changed}NOT {allowed} \
                     BEGIN SELECT RAISE(ABORT, '{message}'); END",
                    table.name.sibling(&format!("{name}_{suffix}")).quoted(BACKEND),
                    quote(BACKEND, &table.name.table),
                )
            })
            .into()
    }

    fn remove(&self, table: &Table, trigger: &str) -> Vec<String> {
        vec![format!("DROP TRIGGER IF EXISTS {}", table.name.sibling(trigger).quoted(BACKEND))]
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        let master = table.name.sibling("sqlite_master").quoted(BACKEND);
        db.fetch_as(db.sql(format!("SELECT name FROM {master} WHERE type = 'trigger'"))).await
    }
}
