//! Guards on PostgreSQL. They are triggers, because the error of a `CHECK` prints the row.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Postgres};
use crate::database::jobs::{GUARD_PREFIX, Guards, Values, guards};
use crate::database::statement::quote;
use crate::database::{Class, Column, Db, Table};

#[async_trait]
impl Guards for Postgres {
    fn install(&self, table: &Table, column: &Column, name: &str, keys: &Table) -> Vec<String> {
        let function = table.name.sibling(name).quoted(BACKEND);
        let [new, old] = ["NEW", "OLD"].map(|row| guards::in_row(row, column));
        let as_slice = |prefix: &str| match column.class {
            Class::Binary => format!("convert_to({prefix}, 'UTF8')"),
            _ => prefix.to_owned(),
        };
        // A snapshot from before the retirement still shows the key as active. Locking its row makes
        // that write fail.
        let [allowed, still_allowed] = ["", " FOR SHARE"]
            .map(|lock| guards::condition(self, &new, &keys.quoted, as_slice, lock));
        let [new, old] = [new, old].map(|column| self.value(&column));
        let body = format!(
            "BEGIN
                IF {new} IS NULL OR TG_OP = 'UPDATE' AND {new} = {old}{bytewise} THEN
                    RETURN NEW;
                ELSIF current_setting('transaction_isolation') = 'read committed' THEN
                    IF {allowed} THEN RETURN NEW; END IF;
                ELSIF {still_allowed} THEN
                    RETURN NEW;
                END IF;
                RAISE EXCEPTION '{}' USING ERRCODE = 'check_violation';
            END",
            guards::message(table, column),
            bytewise = if column.class == Class::Binary { "" } else { " COLLATE \"C\"" },
        );
        vec![
            format!(
                "CREATE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {}",
                dollar_quoted(&body)
            ),
            format!(
                "CREATE TRIGGER {name} BEFORE INSERT OR UPDATE OF {} ON {} FOR EACH ROW EXECUTE FUNCTION {function}()",
                column.quoted, table.quoted
            ),
        ]
    }

    fn remove(&self, table: &Table, trigger: &str) -> Vec<String> {
        // The guards of a table and of its renamed predecessor may share their function.
        let unless_shared = format!(
            "BEGIN DROP FUNCTION IF EXISTS {}(); EXCEPTION WHEN dependent_objects_still_exist THEN NULL; END",
            table.name.sibling(trigger).quoted(BACKEND)
        );
        vec![
            format!("DROP TRIGGER IF EXISTS {} ON {}", quote(BACKEND, trigger), table.quoted),
            format!("DO {}", dollar_quoted(&unless_shared)),
        ]
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        let query = "
            SELECT proname::text FROM pg_proc p JOIN pg_class c ON c.relnamespace = p.pronamespace
            WHERE c.oid = ?::bigint::oid::regclass AND starts_with(proname, ?)
            UNION SELECT tgname::text FROM pg_trigger WHERE tgrelid = ?::bigint::oid::regclass";
        db.query(query, vec![table.oid.into(), GUARD_PREFIX.into(), table.oid.into()]).await
    }
}

/// With a tag that no name in the body can end.
fn dollar_quoted(body: &str) -> String {
    let mut tag = String::from("$dbcrypt");
    while body.contains(&tag) {
        tag.push('_');
    }
    format!("{tag}$ {body} {tag}$")
}
