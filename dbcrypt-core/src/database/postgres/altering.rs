//! Changing a column's type on PostgreSQL, which keeps its place and comment by itself.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::cipher::format::Storage;
use crate::database::jobs::{Altering, Widening};
use crate::database::{Class, Db, Table};

/// A column's default, and its collation if that is not the type's own.
const PROPERTIES: &str = "
    SELECT pg_get_expr(d.adbin, d.adrelid), CASE WHEN a.attcollation <> y.typcollation THEN a.attcollation::regcollation::text END
    FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid = ?::bigint::oid::regclass AND a.attname = ?::name";

#[async_trait]
impl Altering for Postgres {
    fn is_blocked_by_views(&self) -> bool {
        true
    }

    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[Widening<'_>],
    ) -> Result<Vec<String>, DbErr> {
        let mut actions = Vec::new();
        for Widening { column, storage, .. } in columns {
            let arguments = vec![table.oid.into(), column.name.as_str().into()];
            let (default, collation): (Option<String>, Option<String>) =
                db.query(PROPERTIES, arguments).await?.pop().unwrap_or_default();
            let converted = |value: &str| match (storage, column.class) {
                (Storage::Binary, _) => format!("convert_to({value}::text, 'UTF8')"),
                (Storage::Text, Class::Binary) => format!("convert_from({value}, 'UTF8')"),
                _ if column.declared == "boolean" => format!("{value}::int::text"),
                _ => format!("{value}::text"),
            };
            let alter = format!("ALTER COLUMN {}", column.quoted);
            let collation = collation.map(|name| format!(" COLLATE {name}")).unwrap_or_default();
            if (*storage, column.class) == (Storage::Text, Class::Text) {
                actions.push(format!("{alter} TYPE text{collation}"));
                continue;
            }
            // `USING` does not reach the default.
            let new_type = if *storage == Storage::Binary { "bytea" } else { "text" };
            actions.extend(default.as_ref().map(|_| format!("{alter} DROP DEFAULT")));
            actions.push(format!("{alter} TYPE {new_type} USING {}", converted(&column.quoted)));
            actions.extend(default.map(|default| {
                format!("{alter} SET DEFAULT {}", converted(&format!("({default})")))
            }));
        }
        // Below 1, this setting rounds a float on its way to text.
        let has_floats = columns.iter().any(|widening| widening.column.class != Class::Text);
        let digits = db
            .number("SELECT (current_setting('extra_float_digits')::int < 1)::int::bigint")
            .await?;
        let exact = (has_floats && digits != 0).then(|| "SET LOCAL extra_float_digits = 3".into());
        Ok(exact
            .into_iter()
            .chain([format!("ALTER TABLE {} {}", table.quoted, actions.join(", "))])
            .collect())
    }
}
