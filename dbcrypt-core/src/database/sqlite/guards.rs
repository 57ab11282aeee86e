//! Triggers that refuse a value unless it is under an active key.

use super::{BACKEND, Sqlite};
use crate::database::jobs::Guards;
use crate::database::jobs::guards::{guard_condition, guard_message};
use crate::database::statement::quote;
use crate::database::{Column, Table, TableName};

impl Guards for Sqlite {
    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String> {
        let allowed = guard_condition(self, column, &quote(BACKEND, &keys.table), |prefix| {
            format!("CAST({prefix} AS BLOB)")
        });
        let (quoted, message) = (&column.quoted, guard_message(table, column));
        let changed = format!("NEW.{quoted} IS NOT OLD.{quoted} COLLATE BINARY AND ");
        [("i", "INSERT".to_owned(), ""), ("u", format!("UPDATE OF {quoted}"), &changed)]
            .map(|(suffix, event, changed)| {
                format!(
                    "CREATE TRIGGER IF NOT EXISTS {} BEFORE {event} ON {} \
                     WHEN NEW.{quoted} IS NOT NULL AND {changed}NOT {allowed} \
                     BEGIN SELECT RAISE(ABORT, '{message}'); END",
                    table.name.sibling(&format!("{name}_{suffix}")).quoted(BACKEND),
                    quote(BACKEND, &table.name.table),
                )
            })
            .into()
    }

    fn drop_guard(&self, table: &Table, trigger: &str) -> String {
        format!("DROP TRIGGER IF EXISTS {}", table.name.sibling(trigger).quoted(BACKEND))
    }
}
