//! What the database says about its tables.

use std::collections::BTreeMap;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Postgres};
use crate::database::FOREIGN_TABLE;
use crate::database::jobs::{Definition, Inventory, ListedTable, Schema};
use crate::database::{CellType, Class, Column, Db, ForeignKey, KeyPart, Table, TableName};

const RELATIONS: &str = "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace";

/// `b` is the type behind any domains. The query ends where the list of tables goes.
const COLUMNS: &str = "
    SELECT a.attname::text, format_type(a.atttypid, a.atttypmod), b.typname::text, b.typcategory::text,
        greatest(b.modifier, a.atttypmod)::bigint,
        NOT a.attnotnull AND NOT b.is_required, a.attgenerated <> '', has_column_privilege(a.attrelid, a.attnum, 'SELECT') IS NOT FALSE,
        p.place, nullif(p.operators, 'pg_catalog'),
        (SELECT bool_or(i.indisunique) FROM pg_index i
            WHERE i.indrelid = a.attrelid AND a.attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])),
        a.attgenerated = '' AND EXISTS (SELECT FROM pg_attrdef f
            WHERE f.adrelid = a.attrelid AND f.adnum = a.attnum AND f.adbin::text NOT LIKE '%:constisnull true%'),
        a.attrelid::bigint AS own_table
    FROM pg_attribute a
    JOIN LATERAL (WITH RECURSIVE types(typname, typcategory, base, modifier, is_required) AS (
            SELECT typname, typcategory, typbasetype, typtypmod, typnotnull FROM pg_type WHERE oid = a.atttypid
            UNION ALL SELECT y.typname, y.typcategory, y.typbasetype, greatest(y.typtypmod, modifier), y.typnotnull OR is_required
            FROM types JOIN pg_type y ON y.oid = types.base)
        SELECT * FROM types WHERE base = 0) b ON true
    LEFT JOIN LATERAL (SELECT k.place, o.opcnamespace::regnamespace::text AS operators
        FROM pg_index i, unnest(i.indkey::int2[], i.indclass::oid[]) WITH ORDINALITY k(attnum, class, place), pg_opclass o
        WHERE i.indrelid = a.attrelid AND i.indisprimary AND k.attnum = a.attnum AND o.oid = k.class) p ON true
    WHERE a.attnum > 0 AND NOT a.attisdropped AND a.attrelid = ANY (";

type TableRow = (i64, i64, String, String, String, bool, bool, bool, i64, bool);
type ColumnRow = (
    String,
    String,
    String,
    String,
    i64,
    bool,
    bool,
    bool,
    Option<i64>,
    Option<String>,
    Option<bool>,
    bool,
);

impl Postgres {
    fn column(&self, row: ColumnRow) -> (Column, KeyPart) {
        let (
            name,
            declared,
            base,
            category,
            modifier,
            nullable,
            generated,
            readable,
            primary,
            operators,
            unique,
            has_default,
        ) = row;
        let column = Column {
            class: match (base.as_str(), category.as_str()) {
                ("text" | "varchar" | "bpchar" | "citext", _) => Class::Text,
                ("bytea", _) => Class::Binary,
                ("uuid", _) | (_, "B" | "D" | "E" | "G" | "I" | "N" | "T" | "V") => Class::Scalar,
                _ => Class::Structured,
            },
            capacity: match base.as_str() {
                "bpchar" => Some(0),
                "varchar" => u64::try_from(modifier - 4).ok(),
                _ => None,
            },
            nullable,
            primary: primary.unwrap_or(0).unsigned_abs(),
            unique: unique == Some(true),
            indexed: unique.is_some(),
            generated,
            has_default,
            readable,
            is_object_id: base == "oid",
            ..Column::named(BACKEND, name, declared)
        };
        // Every type has a text form that it reads back exactly.
        let (via, cell_type, back) = match base.as_str() {
            "int2" | "int4" | "int8" => ("bigint", CellType::Int, "::bigint".into()),
            _ => ("text", CellType::Text, format!("::{}", column.declared)),
        };
        let key = KeyPart {
            sql: column.sql.clone(),
            select: format!("{}::{via}", column.sql),
            cell_type,
            cast: (String::new(), back),
            // If an extension is off the search path, `ORDER BY` finds its operators and `>` does not.
            operators,
        };
        (column, key)
    }
}

async fn table(db: Db<'_>, row: TableRow, columns: Vec<(Column, KeyPart)>) -> Result<Table, DbErr> {
    let (_, oid, schema, name, kind, visible, filtered, usable, rows, has_children) = row;
    let mut table = Table::new(BACKEND, TableName::new(schema, name), visible);
    if kind == "r" {
        // An inheriting table may repeat this one's keys, so its rows are addressed through it.
        table.source.insert_str(0, "ONLY ");
    }
    if kind == "r" && has_children {
        let query = format!(
            "SELECT n.nspname::text, c.relname::text FROM {RELATIONS} JOIN pg_inherits i ON i.inhrelid = c.oid
            WHERE i.inhparent = ?::bigint::oid AND c.relpersistence <> 't' ORDER BY 1, 2"
        );
        let children = db.query(&query, vec![oid.into()]).await?;
        table.children =
            children.into_iter().map(|(schema, name)| TableName::new(schema, name)).collect();
    }
    table.shows_only = match kind.as_str() {
        "r" | "p" => None,
        "f" => Some(FOREIGN_TABLE),
        _ => Some("a view"),
    };
    table.oid = oid;
    table.case_sensitive = true;
    table.estimated_rows = rows.unsigned_abs();
    table.hidden = (!usable)
        .then_some("this role has no USAGE on its schema")
        .or(filtered.then_some("row-level security may hide rows from this role"));
    let mut key = Vec::new();
    for (column, part) in columns {
        if column.primary > 0 {
            key.push((column.primary, part));
        }
        table.columns.push(column);
    }
    key.sort_by_key(|(place, _)| *place);
    table.key = key.into_iter().map(|(_, part)| part).collect();
    Ok(table)
}

#[async_trait]
impl Schema for Postgres {
    async fn describe_all(
        &self,
        db: Db<'_>,
        names: &[TableName],
    ) -> Result<Vec<Option<Table>>, DbErr> {
        let query = format!(
            "SELECT w.place, c.oid::bigint, n.nspname::text, c.relname::text, c.relkind::text,
                pg_table_is_visible(c.oid) IS TRUE, row_security_active(c.oid), has_schema_privilege(n.oid, 'USAGE') IS NOT FALSE,
                greatest(c.reltuples, 0)::bigint, c.relhassubclass
            FROM unnest(?::text[], ?::text[]) WITH ORDINALITY w(own_schema, own_name, place), {RELATIONS}
            WHERE c.relname = w.own_name::name AND c.relkind IN ('r', 'p', 'v', 'm', 'f')
            AND CASE WHEN w.own_schema = '' THEN pg_table_is_visible(c.oid) ELSE n.nspname = w.own_schema::name END"
        );
        let (schemas, own): (Vec<_>, Vec<_>) = names
            .iter()
            .map(|name| (name.schema.clone().unwrap_or_default(), name.table.clone()))
            .unzip();
        let found: Vec<TableRow> = db.query(&query, vec![schemas.into(), own.into()]).await?;
        let mut columns = BTreeMap::<i64, Vec<_>>::new();
        let mut query = db.sql(COLUMNS);
        query
            .bind(found.iter().map(|row| row.1).collect::<Vec<_>>())
            .push("::bigint[]::oid[]) ORDER BY a.attrelid, a.attnum");
        for row in if found.is_empty() { Vec::new() } else { db.fetch(query).await? } {
            let oid = row.try_get("", "own_table")?;
            columns.entry(oid).or_default().push(self.column(row.try_get_many_by_index()?));
        }
        let mut tables = vec![None; names.len()];
        for row in found {
            if let Some(slot) = tables.get_mut(row.0 as usize - 1) {
                let own = columns.get(&row.1).cloned().unwrap_or_default();
                *slot = Some(table(db, row, own).await?);
            }
        }
        Ok(tables)
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query =
            "SELECT 1::bigint FROM pg_class WHERE relname = ?::name AND pg_table_is_visible(oid)";
        Ok(!db.query::<i64>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, _: &[String]) -> Result<Inventory, DbErr> {
        // A partition is searched through its root, where the grants usually are. One that is half
        // detached no longer shows there.
        let query = format!(
            "WITH RECURSIVE attached AS (
                SELECT inhrelid, inhparent FROM pg_inherits i JOIN pg_class c ON c.oid = i.inhrelid
                WHERE c.relispartition AND to_jsonb(i) ->> 'inhdetachpending' IS DISTINCT FROM 'true'),
            tree(root, id) AS (
                SELECT c.oid, c.oid FROM {RELATIONS} WHERE c.relkind IN ('r', 'p', 'm') AND c.relispopulated AND c.relpersistence <> 't'
                AND n.nspname NOT IN ('pg_catalog', 'information_schema') AND c.oid NOT IN (SELECT inhrelid FROM attached)
                UNION ALL SELECT root, inhrelid FROM tree JOIN attached ON inhparent = tree.id)
            SELECT n.nspname::text, c.relname::text, string_agg(part.oid || ':' || part.relfilenode, ' ' ORDER BY part.oid)
            FROM {RELATIONS} JOIN tree ON tree.root = c.oid JOIN pg_class part ON part.oid = tree.id GROUP BY 1, 2 ORDER BY 1, 2"
        );
        let rows: Vec<(String, String, String)> = db.query(&query, vec![]).await?;
        let tables = rows.into_iter().map(|(schema, table, stamp)| ListedTable {
            stamp,
            ..ListedTable::named(TableName::new(schema, table))
        });
        Ok(Inventory { tables: tables.collect(), unlisted: Vec::new() })
    }

    async fn definitions(&self, db: Db<'_>, _: &[String]) -> Result<Vec<Definition>, DbErr> {
        super::definitions::load(db).await
    }

    /// A snapshot does not cover names, `TRUNCATE` or a rewrite. The functions here look at the
    /// latest catalog, where the listing looked at the snapshot's.
    async fn hold(&self, db: Db<'_>, table: &ListedTable) -> Result<bool, DbErr> {
        let settings = "SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = '30s'; SET LOCAL bytea_output = hex";
        db.run(&format!("{settings}; SELECT 1 FROM {} LIMIT 0", table.name.quoted(BACKEND)))
            .await?;
        let query = "
            WITH root AS (SELECT to_regclass(format('%I.%I', ?::text, ?::text)) AS id),
            tree AS (SELECT id::oid FROM root UNION SELECT relid::oid FROM root, pg_partition_tree(root.id))
            SELECT string_agg(id || ':' || coalesce(pg_relation_filenode(id), 0), ' ' ORDER BY id) FROM tree";
        let now: Vec<Option<String>> = db
            .query(query, vec![table.name.schema.clone().into(), table.name.table.as_str().into()])
            .await?;
        Ok(now == [Some(table.stamp.clone())])
    }

    async fn other_state(&self, db: Db<'_>) -> Result<Vec<String>, DbErr> {
        let query = format!(
            "SELECT n.nspname::text FROM {RELATIONS} WHERE c.relname = 'dbcrypt_schema' AND NOT pg_table_is_visible(c.oid) ORDER BY 1"
        );
        db.query(&query, vec![]).await
    }

    async fn has_unique_expression(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let query = "SELECT 1::bigint FROM pg_index WHERE indrelid = ?::bigint::oid AND (indisunique OR indisexclusion) AND indexprs IS NOT NULL";
        Ok(!db.query::<i64>(query, vec![table.oid.into()]).await?.is_empty())
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT f.conname::text, cn.nspname::text, c.relname::text, ca.attname::text,
                pn.nspname::text, p.relname::text, pa.attname::text, f.confdeltype::text, f.confupdtype::text
            FROM pg_constraint f CROSS JOIN LATERAL unnest(f.conkey, f.confkey) WITH ORDINALITY k(child, parent, place)
            JOIN pg_class c ON c.oid = f.conrelid JOIN pg_namespace cn ON cn.oid = c.relnamespace
            JOIN pg_class p ON p.oid = coalesce(pg_partition_root(f.confrelid), f.confrelid)
            JOIN pg_namespace pn ON pn.oid = p.relnamespace
            JOIN pg_attribute ca ON ca.attrelid = c.oid AND ca.attnum = k.child
            JOIN pg_attribute pa ON pa.attrelid = f.confrelid AND pa.attnum = k.parent
            WHERE f.contype = 'f' AND f.conparentid = 0 ORDER BY f.oid, k.place";
        Ok(ForeignKey::from_rows(db.query(query, vec![]).await?, true))
    }
}
