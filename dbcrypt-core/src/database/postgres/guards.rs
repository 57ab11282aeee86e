//! Triggers that refuse a value unless it is under an active key.

use super::{BACKEND, Postgres};
use crate::database::jobs::guards::{guard_condition, guard_message};
use crate::database::jobs::{Guards, Values};
use crate::database::statement::quote;
use crate::database::{Class, Column, Table, TableName};

impl Guards for Postgres {
    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String> {
        let function = table.name.sibling(name).quoted(BACKEND);
        let allowed =
            guard_condition(self, column, &keys.quoted(BACKEND), |prefix| match column.class {
                Class::Binary => format!("convert_to({prefix}, 'UTF8')"),
                _ => prefix.to_owned(),
            });
        let [new, old] = ["NEW", "OLD"].map(|row| {
            self.value(&Column { sql: format!("{row}.{}", column.quoted), ..column.clone() })
        });
        // A trigger, because the error of a CHECK constraint prints the row.
        vec![
            format!(
                "CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql
                SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $dbcrypt$ BEGIN
                    IF {new} IS NULL OR TG_OP = 'UPDATE' AND {new} = {old} OR {allowed} THEN
                        RETURN NEW;
                    END IF;
                    RAISE EXCEPTION '{}' USING ERRCODE = 'check_violation';
                END $dbcrypt$",
                guard_message(table, column)
            ),
            format!("DROP TRIGGER IF EXISTS {name} ON {}", table.quoted),
            format!(
                "CREATE TRIGGER {name} BEFORE INSERT OR UPDATE OF {} ON {} FOR EACH ROW EXECUTE FUNCTION {function}()",
                column.quoted, table.quoted
            ),
        ]
    }

    fn drop_guard(&self, table: &Table, trigger: &str) -> String {
        format!(
            "DROP TRIGGER IF EXISTS {} ON {}; DROP FUNCTION IF EXISTS {}()",
            quote(BACKEND, trigger),
            table.quoted,
            table.name.sibling(trigger).quoted(BACKEND)
        )
    }
}
