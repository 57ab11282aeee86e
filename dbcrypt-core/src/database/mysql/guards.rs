//! Guards on MySQL.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, MySql};
use crate::database::jobs::{Guards, Values, guards};
use crate::database::statement::quote;
use crate::database::{Column, Db, Table};

/// A trigger keeps the mode that it was made under. Under a strict one, a value that is not base64
/// would get another error than ours.
const LENIENT: &str = "SET SESSION sql_mode = 'NO_ENGINE_SUBSTITUTION', lock_wait_timeout = 5";

#[async_trait]
impl Guards for MySql {
    /// The server keeps a trigger's text as it was sent. So the text names no database that it need
    /// not, or a dump could not be restored under another name.
    fn install(&self, table: &Table, column: &Column, name: &str, keys: &Table) -> Vec<String> {
        let own = table.short_name();
        let keys = if keys.name.schema == table.name.schema {
            quote(BACKEND, &keys.name.table)
        } else {
            keys.quoted.clone()
        };
        let (new, message) = (guards::in_row("NEW", column), guards::message(table, column));
        // The lookup takes a shared lock. By primary key it takes it on the value's own key alone,
        // so that recording or retiring another key waits for no writer.
        let checksum = format!(
            "CONVERT(IF({} = x'2d', {}, LEFT(FROM_BASE64({}), 7)) USING latin1)",
            self.slice(&new, 16, 1),
            self.slice(&new, 9, 7),
            self.slice(&new, 9, 12)
        );
        let allowed = guards::condition(
            self,
            &new,
            &keys,
            |prefix| format!("CAST({prefix} AS BINARY)"),
            " AND k.checksum = named",
        );
        let changed = format!(
            " AND NOT (CAST(NEW.{0} AS BINARY) <=> CAST(OLD.{0} AS BINARY))",
            column.quoted
        );
        let triggers = [("i", "INSERT", ""), ("u", "UPDATE", &changed)].map(|(suffix, event, changed)| {
            format!(
                "CREATE TRIGGER {} BEFORE {event} ON {} FOR EACH ROW BEGIN \
                 DECLARE named varchar(7) CHARACTER SET utf8mb4 COLLATE utf8mb4_bin; \
                 IF {} IS NOT NULL{changed} THEN SET named = {checksum}; \
                 IF {allowed} IS NOT TRUE THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = '{message}'; END IF; END IF; END",
                own.sibling(&format!("{name}_{suffix}")).quoted(BACKEND),
                own.quoted(BACKEND),
                new.sql,
            )
        });
        [LENIENT.to_owned()].into_iter().chain(triggers).collect()
    }

    fn remove(&self, table: &Table, trigger: &str) -> Vec<String> {
        vec![
            LENIENT.into(),
            format!("DROP TRIGGER IF EXISTS {}", table.name.sibling(trigger).quoted(BACKEND)),
        ]
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        let query = "SELECT trigger_name FROM information_schema.triggers WHERE trigger_schema = ?";
        db.query(query, vec![table.name.schema.clone().into()]).await
    }
}
