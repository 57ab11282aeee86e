//! Changing a column's type on PostgreSQL, which keeps its place and comment by itself.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use super::objects::{DESCRIPTION, TREE, kind_named};
use crate::cipher::format::Storage;
use crate::database::jobs::{Altering, Dependent, Uses, Widening};
use crate::database::{Class, Column, Db, Table};

/// What a change of type would reset: the column's own default, its domain's default, whether the
/// column itself is `NOT NULL`, its collation, its storage and its compression.
const PROPERTIES: &str = "
    SELECT pg_get_expr(d.adbin, d.adrelid), pg_get_expr(y.typdefaultbin, 0), a.attnotnull,
        nullif(nullif(a.attcollation, 0), 100)::regcollation::text,
        CASE WHEN a.attstorage <> y.typstorage THEN
            CASE a.attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' END END,
        CASE to_jsonb(a) ->> 'attcompression' WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END
    FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid = ?::bigint::oid::regclass AND a.attname = ?::name";

type Properties =
    (Option<String>, Option<String>, bool, Option<String>, Option<String>, Option<String>);

/// The settings that decide how a value is spelled as text, where this session has an unusual one.
const SPELLING: &str = "
    SELECT 'SET LOCAL extra_float_digits = 3' WHERE current_setting('extra_float_digits')::int < 1
    UNION ALL SELECT 'SET LOCAL DateStyle = ISO' WHERE current_setting('DateStyle') NOT LIKE 'ISO%'";

#[async_trait]
impl Altering for Postgres {
    async fn blockers(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
    ) -> Result<Vec<Dependent>, DbErr> {
        // The server rebuilds indexes, constraints and statistics, and the column's own default.
        let query = format!(
            "{TREE}, {DESCRIPTION}
            SELECT DISTINCT o.kind, o.name, o.remedy FROM objects o
            JOIN pg_depend d ON d.classid = o.class AND d.objid = o.id AND d.refclassid = 'pg_class'::regclass AND d.deptype = 'n'
            JOIN tree ON tree.id = d.refobjid JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
            WHERE a.attname = ?::name AND o.kind NOT IN ('check', 'index', 'unique index', 'full-text index') ORDER BY 1, 2"
        );
        let rows: Vec<(String, String, String)> =
            db.query(&query, vec![table.oid.into(), column.name.as_str().into()]).await?;
        let blocker = |(kind, name, remedy): (String, String, String)| {
            Dependent::new(kind_named(&kind), name, Uses::Every, remedy)
        };
        Ok(rows.into_iter().map(blocker).collect())
    }

    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[Widening<'_>],
    ) -> Result<Vec<String>, DbErr> {
        let mut actions = Vec::new();
        for widening in columns {
            let arguments = vec![table.oid.into(), widening.column.name.as_str().into()];
            let properties = db.query(PROPERTIES, arguments).await?.pop().unwrap_or_default();
            let alter = format!("ALTER COLUMN {}", widening.column.quoted);
            actions.extend(retype(widening, properties).iter().map(|to| format!("{alter} {to}")));
        }
        let mut statements = Vec::new();
        if columns.iter().any(|widening| widening.column.class != Class::Text) {
            statements = db.query(SPELLING, vec![]).await?;
        }
        statements.push(format!("ALTER TABLE {} {}", table.quoted, actions.join(", ")));
        Ok(statements)
    }
}

/// Changes the type, and gives the column all that it had from the old one.
fn retype(&Widening { column, storage, .. }: &Widening<'_>, properties: Properties) -> Vec<String> {
    let (own_default, domain_default, is_not_null, collation, toast, compression) = properties;
    let converted = |value: &str| match (storage, column.class) {
        (Storage::Binary, Class::Binary) => format!("{value}::bytea"),
        (Storage::Binary, _) => format!("convert_to({value}::text, 'UTF8')"),
        (Storage::Text, Class::Binary) => format!("convert_from({value}, 'UTF8')"),
        _ if column.declared == "boolean" => format!("{value}::int::text"),
        _ => format!("{value}::text"),
    };
    let stays_text = (storage, column.class) == (Storage::Text, Class::Text);
    let mut actions = Vec::new();
    let default = if stays_text {
        let collation = collation.map(|name| format!(" COLLATE {name}")).unwrap_or_default();
        actions.push(format!("TYPE text{collation}"));
        domain_default.filter(|_| own_default.is_none())
    } else {
        // `USING` does not reach the default.
        let new_type = if storage == Storage::Binary { "bytea" } else { "text" };
        actions.extend(own_default.as_ref().map(|_| "DROP DEFAULT".into()));
        actions.push(format!("TYPE {new_type} USING {}", converted(&column.quoted)));
        own_default.or(domain_default)
    };
    actions
        .extend(default.map(|value| format!("SET DEFAULT {}", converted(&format!("({value})")))));
    actions.extend((!column.nullable && !is_not_null).then(|| "SET NOT NULL".into()));
    actions.extend(toast.map(|toast| format!("SET STORAGE {toast}")));
    actions.extend(compression.map(|method| format!("SET COMPRESSION {method}")));
    actions
}
