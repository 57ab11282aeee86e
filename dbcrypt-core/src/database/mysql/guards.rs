//! Triggers that refuse a value unless it is under an active key.

use super::{BACKEND, MySql};
use crate::database::jobs::Guards;
use crate::database::jobs::guards::{guard_condition, guard_message};
use crate::database::{Column, Table, TableName};

impl Guards for MySql {
    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String> {
        let allowed = guard_condition(self, column, &keys.quoted(BACKEND), |prefix| {
            format!("CAST({prefix} AS BINARY)")
        });
        let (quoted, message) = (&column.quoted, guard_message(table, column));
        let changed =
            format!("NOT (CAST(NEW.{quoted} AS BINARY) <=> CAST(OLD.{quoted} AS BINARY)) AND ");
        [("i", "INSERT", ""), ("u", "UPDATE", &changed)]
            .map(|(suffix, event, changed)| {
                format!(
                    "CREATE TRIGGER IF NOT EXISTS {} BEFORE {event} ON {} FOR EACH ROW \
                     IF NEW.{quoted} IS NOT NULL AND {changed}NOT {allowed} THEN \
                     SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = '{message}'; END IF",
                    table.name.sibling(&format!("{name}_{suffix}")).quoted(BACKEND),
                    table.quoted,
                )
            })
            .into()
    }

    fn drop_guard(&self, table: &Table, trigger: &str) -> String {
        format!("DROP TRIGGER IF EXISTS {}", table.name.sibling(trigger).quoted(BACKEND))
    }
}
