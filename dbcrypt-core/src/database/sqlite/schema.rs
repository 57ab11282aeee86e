//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::ColumnName;
use crate::database::Affinity;
use crate::database::jobs::{Absence, Inventory, ListedTable, Schema};
use crate::database::{CellType, Class, Column, Db, ForeignKey, KeyPart, Table, TableName};

const COLUMNS: &str = "
    SELECT c.name, lower(c.type), c.\"notnull\", c.pk, c.hidden,
        (SELECT max(l.\"unique\") FROM pragma_index_list(?, ?) l, pragma_index_info(l.name, ?) i
            WHERE i.name = c.name),
        coalesce(upper(c.dflt_value) <> 'NULL', 0)
    FROM pragma_table_xinfo(?, ?) c WHERE c.hidden <> 1 ORDER BY c.cid";

#[async_trait]
impl Schema for Sqlite {
    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
        let schema = name.schema.as_deref().unwrap_or("main");
        let query = "SELECT schema, name, type, wr, strict, (SELECT encoding FROM pragma_encoding)
            FROM pragma_table_list WHERE schema = ? COLLATE NOCASE AND name = ? COLLATE NOCASE";
        let found: Vec<(String, String, String, i64, i64, String)> =
            db.query(query, vec![schema.into(), name.table.as_str().into()]).await?;
        let Some((schema, name, kind, without_rowid, strict, encoding)) = found.into_iter().next()
        else {
            return Ok(None);
        };
        let mut table =
            Table::new(BACKEND, TableName::new(schema.clone(), name.clone()), schema == "main");
        table.shows_only = (kind == "view").then_some("a view");
        table.hidden = (encoding != "UTF-8").then_some("the database's text encoding is not UTF-8");
        let arguments = [&name, &schema, &schema, &name, &schema].map(Into::into).into();
        let rows: Vec<(String, String, i64, i64, i64, Option<i64>, i64)> =
            db.query(COLUMNS, arguments).await?;
        table.columns = rows
            .into_iter()
            .map(|(name, declared, not_null, primary, hidden, unique, default)| Column {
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
                sql: format!("t.{} COLLATE BINARY", db.quote(&name)),
                ..Column::named(BACKEND, name, declared)
            })
            .collect();
        // The rowid is the cheapest key, and a table without a primary key has one too.
        let rowid =
            ["_rowid_", "rowid", "oid"].into_iter().find(|name| table.column(name).is_none());
        table.key = match rowid.filter(|_| without_rowid == 0 && table.shows_only.is_none()) {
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
        Ok(Some(table))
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

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT CAST(f.id AS text), c.schema, c.name, f.\"from\", p.schema, p.name,
                coalesce(f.\"to\", (SELECT name FROM pragma_table_info(p.name, p.schema) WHERE pk = f.seq + 1), ''), f.on_delete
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
