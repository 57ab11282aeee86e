//! What the database says about its tables.

use std::collections::BTreeMap;

use async_trait::async_trait;
use sea_orm::DbErr;
use serde_json::{Value as Json, json};

use super::{BACKEND, Sqlite};
use crate::ColumnName;
use crate::database::Affinity;
use crate::database::jobs::{Absence, Definition, Inventory, ListedTable, Schema};
use crate::database::statement::quote;
use crate::database::{CellType, Class, Column, Db, ForeignKey, KeyPart, Table, TableName};

const TABLES: &str = "
    SELECT schema, name, type, wr, strict, (SELECT encoding FROM pragma_encoding)
    FROM pragma_table_list WHERE name COLLATE NOCASE IN (SELECT value FROM json_each(?))";

/// Of each table in a JSON list of schemas and names, by its place in that.
const COLUMNS: &str = "
    SELECT t.key, c.name, lower(c.type), c.\"notnull\", c.pk, c.hidden,
        (SELECT max(l.\"unique\") FROM pragma_index_list(t.name, t.schema) l, pragma_index_info(l.name, t.schema) i
            WHERE i.name = c.name),
        coalesce(upper(c.dflt_value) <> 'NULL', 0)
    FROM (SELECT key, json_extract(value, '$[0]') AS schema, json_extract(value, '$[1]') AS name FROM json_each(?)) t,
        pragma_table_xinfo(t.name, t.schema) c
    WHERE c.hidden <> 1 ORDER BY t.key, c.cid";

type TableRow = (String, String, String, i64, i64, String);
type ColumnRow = (i64, String, String, i64, i64, i64, Option<i64>, i64);

fn table(
    (schema, name, kind, without_rowid, strict, encoding): &TableRow,
    columns: &[ColumnRow],
) -> Table {
    let mut table =
        Table::new(BACKEND, TableName::new(schema.clone(), name.clone()), schema == "main");
    table.shows_only = (kind == "view").then_some("a view");
    table.hidden = (encoding != "UTF-8").then_some("the database's text encoding is not UTF-8");
    table.columns = columns
        .iter()
        .cloned()
        .map(|(_, name, declared, not_null, primary, hidden, unique, default)| Column {
            class: match (strict, declared.as_str()) {
                (0, declared) => Class::Any(affinity(declared)),
                (_, "any") => Class::Any(Affinity::None),
                (_, "text") => Class::Text,
                (_, "blob") => Class::Binary,
                _ => Class::Scalar,
            },
            nullable: not_null == 0,
            primary: primary.unsigned_abs(),
            unique: unique == Some(1),
            indexed: unique.is_some(),
            generated: hidden != 0,
            has_default: default != 0,
            sql: format!("t.{} COLLATE BINARY", quote(BACKEND, &name)),
            ..Column::named(BACKEND, name, declared)
        })
        .collect();
    // The rowid is the cheapest key, and a table without a primary key has one too.
    let rowid = ["_rowid_", "rowid", "oid"].into_iter().find(|name| table.column(name).is_none());
    table.key = match rowid.filter(|_| *without_rowid == 0 && table.shows_only.is_none()) {
        Some(rowid) => {
            // An index may need a collation that only the application has.
            table.source.push_str(if kind == "table" { " NOT INDEXED" } else { "" });
            table.with_children.clone_from(&table.source);
            vec![KeyPart::plain(&format!("t.{rowid}"), CellType::Int)]
        }
        None => {
            let part = |column: &Column| {
                KeyPart::plain(&format!("t.{}", column.quoted), column.cell_type())
            };
            table.primary_key().into_iter().map(part).collect()
        }
    };
    table
}

#[async_trait]
impl Schema for Sqlite {
    async fn describe_all(
        &self,
        db: Db<'_>,
        names: &[TableName],
    ) -> Result<Vec<Option<Table>>, DbErr> {
        let wanted: Json = names.iter().map(|name| name.table.as_str()).collect();
        let found: Vec<TableRow> = db.query(TABLES, vec![wanted.to_string().into()]).await?;
        let folded =
            |schema: &str, name: &str| (schema.to_ascii_lowercase(), name.to_ascii_lowercase());
        let found: BTreeMap<_, _> = found.iter().map(|row| (folded(&row.0, &row.1), row)).collect();
        let find = |name: &TableName| {
            found.get(&folded(name.schema.as_deref().unwrap_or("main"), &name.table))
        };
        let present: Json =
            names.iter().filter_map(find).map(|row| json!([row.0, row.1])).collect();
        let columns: Vec<ColumnRow> = db.query(COLUMNS, vec![present.to_string().into()]).await?;
        let (mut rest, mut place) = (&columns[..], 0);
        let mut described = |row: &&TableRow| {
            let own = rest.split_off(..rest.partition_point(|column| column.0 == place));
            place += 1;
            table(row, own.unwrap_or_default())
        };
        Ok(names.iter().map(|name| find(name).map(&mut described)).collect())
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query = "SELECT 1 FROM sqlite_master WHERE name = ?";
        Ok(!db.query::<i64>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, _: &[String]) -> Result<Inventory, DbErr> {
        // A virtual table keeps its content in shadow tables.
        let query = "SELECT schema, name FROM pragma_table_list WHERE type IN ('table', 'shadow')
            AND schema <> 'temp' AND substr(name, 1, 7) <> 'sqlite_' ORDER BY 1, 2";
        let rows: Vec<(String, String)> = db.query(query, vec![]).await?;
        let tables = rows
            .into_iter()
            .map(|(schema, table)| ListedTable::named(TableName::new(schema, table)))
            .collect();
        Ok(Inventory { tables, unlisted: Vec::new() })
    }

    async fn definitions(&self, db: Db<'_>, _: &[String]) -> Result<Vec<Definition>, DbErr> {
        let mut definitions = Vec::new();
        let query = "SELECT name FROM pragma_database_list WHERE name <> 'temp'";
        for schema in db.query::<String>(query, vec![]).await? {
            let mut query = db.sql("SELECT type, name, ");
            query
                .bind(&schema)
                .push(&format!(", tbl_name, sql FROM {}.sqlite_master", db.quote(&schema)));
            definitions.extend(db.fetch_as(query).await?.into_iter().map(Definition::from_row));
        }
        Ok(definitions)
    }

    async fn has_unique_expression(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let query = "SELECT 1 FROM pragma_index_list(?, ?) l, pragma_index_info(l.name, ?) i WHERE l.\"unique\" AND i.name IS NULL";
        let schema = || table.name.schema.clone().into();
        Ok(!db
            .query::<i64>(query, vec![table.name.table.as_str().into(), schema(), schema()])
            .await?
            .is_empty())
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT CAST(f.id AS text), c.schema, c.name, f.\"from\", p.schema, p.name,
                coalesce(f.\"to\", (SELECT name FROM pragma_table_info(p.name, p.schema) WHERE pk = f.seq + 1), ''), f.on_delete, f.on_update
            FROM pragma_table_list c, pragma_foreign_key_list(c.name, c.schema) f, pragma_table_list p
            WHERE c.type = 'table' AND p.schema = c.schema AND p.name = f.\"table\" COLLATE NOCASE
            ORDER BY 2, 3, f.id, f.seq";
        Ok(ForeignKey::from_rows(db.query(query, vec![]).await?, false))
    }

    async fn absence(&self, db: Db<'_>, name: &ColumnName) -> Result<Absence, DbErr> {
        let query = "SELECT seq FROM pragma_database_list WHERE name = ? COLLATE NOCASE";
        let attached: Vec<i64> =
            db.query(query, vec![name.schema.as_deref().unwrap_or("main").into()]).await?;
        Ok(if attached.is_empty() { Absence::Detached } else { Absence::Missing })
    }
}

/// By the rules of SQLite's manual, in their order.
fn affinity(declared: &str) -> Affinity {
    let has = |words: &[&str]| words.iter().any(|word| declared.contains(word));
    match () {
        () if has(&["int"]) => Affinity::Numeric,
        () if has(&["char", "clob", "text"]) => Affinity::Text,
        () if has(&["blob"]) || declared.is_empty() => Affinity::None,
        () if has(&["real", "floa", "doub"]) => Affinity::Real,
        () => Affinity::Numeric,
    }
}
