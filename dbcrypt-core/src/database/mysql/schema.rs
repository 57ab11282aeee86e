//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, MySql};
use crate::ColumnName;
use crate::database::jobs::{Absence, Inventory, ListedTable, Schema};
use crate::database::tokens::{self, Token};
use crate::database::{
    CellType, Class, Column, Db, Failure, ForeignKey, KeyPart, Table, TableName,
};

#[async_trait]
impl Schema for MySql {
    async fn describe(&self, db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
        describe(db, name).await
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query = "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?";
        Ok(!db.query::<String>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr> {
        inventory(db, schemas).await
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT k.constraint_name, k.table_schema, k.table_name, k.column_name, k.referenced_table_schema,
                k.referenced_table_name, k.referenced_column_name, r.delete_rule
            FROM information_schema.key_column_usage k LEFT JOIN information_schema.referential_constraints r
                ON r.constraint_schema = k.constraint_schema AND r.constraint_name = k.constraint_name
                AND r.table_name = k.table_name
            WHERE k.referenced_table_name IS NOT NULL ORDER BY 2, 3, 1, k.ordinal_position";
        Ok(ForeignKey::from_rows(db.query(query, vec![]).await?, true))
    }

    /// It takes the metadata lock, and does not start the snapshot.
    async fn hold(&self, db: Db<'_>, table: &ListedTable) -> Result<bool, DbErr> {
        let select = "/*M! SET STATEMENT lock_wait_timeout = 30 FOR */ SELECT /*+ SET_VAR(lock_wait_timeout = 30) */";
        db.run(&format!("{select} 1 FROM {} LIMIT 0", table.name.quoted(BACKEND)))
            .await
            .map(|()| true)
    }

    fn must_hold_all(&self) -> bool {
        true
    }

    async fn other_state(&self, db: Db<'_>) -> Result<Vec<String>, DbErr> {
        let query = "SELECT table_schema FROM information_schema.tables WHERE table_name = 'dbcrypt_schema' AND NOT table_schema <=> DATABASE()";
        db.query(query, vec![]).await
    }

    fn are_schemas_separate(&self) -> bool {
        true
    }

    async fn hides_foreign_keys(&self, db: Db<'_>) -> Result<bool, DbErr> {
        is_denied(db, "1 FROM dbcrypt_no_such_database.dbcrypt_no_such_table").await
    }

    async fn absence(&self, db: Db<'_>, name: &ColumnName) -> Result<Absence, DbErr> {
        let column =
            format!("{} FROM {}", db.quote(&name.column), TableName::of(name).quoted(BACKEND));
        Ok(if is_denied(db, &column).await? { Absence::Denied } else { Absence::Missing })
    }
}
const COLUMNS: &str = "
    SELECT column_name, column_type, data_type, CAST(character_maximum_length AS SIGNED),
        is_nullable, extra, privileges, character_set_name, CAST(COALESCE(column_default <> 'NULL', 0) AS SIGNED)
    FROM information_schema.columns WHERE table_schema = ? AND table_name = ? ORDER BY ordinal_position";

const INDEXES: &str = "
    SELECT column_name, index_name, CAST(seq_in_index AS SIGNED), CAST(non_unique AS SIGNED)
    FROM information_schema.statistics WHERE table_schema = ? AND table_name = ? AND column_name IS NOT NULL";

type TableRow = (String, String, String, Option<String>, i64, Option<i64>);
type ColumnRow = (String, String, String, Option<i64>, String, String, String, Option<String>, i64);

async fn describe(db: Db<'_>, name: &TableName) -> Result<Option<Table>, DbErr> {
    let query = "
        SELECT t.table_schema, t.table_name, t.table_type, e.transactions, CAST(t.table_schema <=> DATABASE() AS SIGNED),
            CAST(t.table_rows AS SIGNED)
        FROM information_schema.tables t LEFT JOIN information_schema.engines e ON e.engine = t.engine
        WHERE t.table_schema = COALESCE(?, DATABASE()) AND t.table_name = ?";
    let found: Vec<TableRow> =
        db.query(query, vec![name.schema.clone().into(), name.table.as_str().into()]).await?;
    let Some((schema, name, kind, transactions, is_default, rows)) = found.into_iter().next()
    else {
        return Ok(None);
    };
    let arguments = || vec![schema.as_str().into(), name.as_str().into()];
    let mut table =
        Table::new(BACKEND, TableName::new(schema.clone(), name.clone()), is_default != 0);
    table.estimated_rows = rows.unwrap_or(0).unsigned_abs();
    table.shows_only = kind.contains("VIEW").then_some("a view");
    table.transactional = transactions.as_deref() == Some("YES");
    table.keeps_history = kind == "SYSTEM VERSIONED";

    let indexes: Vec<(String, String, i64, i64)> = db.query(INDEXES, arguments()).await?;
    let rows: Vec<ColumnRow> = db.query(COLUMNS, arguments()).await?;
    // MariaDB's JSON is text with a check that ciphertext fails.
    let checks = "SELECT check_clause FROM information_schema.check_constraints WHERE constraint_schema = ? AND table_name = ?";
    let is_mariadb = db.number("SELECT CAST(VERSION() LIKE '%MariaDB%' AS SIGNED)").await? != 0;
    let checks: Vec<String> =
        if is_mariadb { db.query(checks, arguments()).await? } else { Vec::new() };
    for (name, declared, base, capacity, nullable, extra, privileges, charset, default) in rows {
        let mut own = indexes.iter().filter(|index| index.0 == name);
        let extra = extra.to_lowercase();
        table.columns.push(Column {
            class: match base.as_str() {
                _ if checks
                    .iter()
                    .any(|check| is_json_check(&tokens::split(BACKEND, check), &name)) =>
                {
                    Class::Structured
                }
                "json" => Class::Structured,
                _ if base.ends_with("char") || base.ends_with("text") => Class::Text,
                _ if base.ends_with("binary") || base.ends_with("blob") => Class::Binary,
                _ => Class::Scalar,
            },
            capacity: if base == "binary" { Some(0) } else { capacity.map(i64::unsigned_abs) },
            nullable: nullable == "YES",
            primary: own
                .clone()
                .find(|index| index.1 == "PRIMARY")
                .map_or(0, |index| index.2.unsigned_abs()),
            indexed: own.clone().next().is_some(),
            unique: own.any(|index| index.3 == 0),
            generated: extra.contains("virtual generated") || extra.contains("stored generated"),
            has_default: default != 0,
            auto_updated: extra.contains("on update"),
            readable: privileges.contains("select"),
            charset,
            ..Column::named(BACKEND, name, declared)
        });
    }
    table.key = table.primary_key().into_iter().map(key_part).collect();
    Ok(Some(table))
}

/// Whether an expression is the one that makes a column JSON on MariaDB.
pub(super) fn is_json_check(expression: &[Token<'_>], column: &str) -> bool {
    let words: Vec<_> = expression.iter().filter(|token| !token.is_any(&["(", ")"])).collect();
    matches!(&words[..], [function, name] if function.is("json_valid") && name.is_named(column))
}

pub(super) fn base_type(column: &Column) -> &str {
    column.declared.split(['(', ' ']).next().unwrap_or_default()
}

fn key_part(column: &Column) -> KeyPart {
    let sql = &column.sql;
    let read_as = |select: String, cell_type| KeyPart { select, ..KeyPart::plain(sql, cell_type) };
    match base_type(column) {
        _ if column.holds_values() => KeyPart::plain(sql, column.cell_type()),
        // An enum sorts by its index, so it must be compared by it too.
        "enum" | "set" | "bit" | "year" => {
            read_as(format!("CAST({sql} + 0 AS UNSIGNED)"), CellType::Unsigned)
        }
        "float" | "double" => read_as(format!("{sql} + 0e0"), CellType::Real),
        // Against text, a decimal would be compared as a float.
        "decimal" => KeyPart {
            cast: (
                "CAST(".into(),
                format!(" AS {})", column.declared.split(' ').next().unwrap_or_default()),
            ),
            ..read_as(format!("CAST({sql} AS CHAR)"), CellType::Text)
        },
        base if base.ends_with("int") && column.declared.contains("unsigned") => {
            read_as(format!("CAST({sql} AS UNSIGNED)"), CellType::Unsigned)
        }
        base if base.ends_with("int") => read_as(format!("CAST({sql} AS SIGNED)"), CellType::Int),
        _ => read_as(format!("CAST({sql} AS CHAR)"), CellType::Text),
    }
}

/// The tables of this database, of `schemas`, and of every other database that the role can see
/// and that is not a dbcrypt deployment of its own.
async fn inventory(db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr> {
    let query = "
        SELECT table_schema, table_name FROM information_schema.tables
        WHERE table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')
        AND table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')
        ORDER BY 1, 2 LIMIT 18446744073709551615 /* over any sql_select_limit */";
    let rows: Vec<(String, String)> = db.query(query, vec![]).await?;
    let mut ours: Vec<String> = db.query("SELECT DATABASE()", vec![]).await?;
    ours.extend(
        schemas.iter().filter(|schema| !ours.contains(schema)).cloned().collect::<Vec<_>>(),
    );
    let separate: Vec<_> = rows
        .iter()
        .filter(|(schema, table)| table == "dbcrypt_keys" && !ours.contains(schema))
        .map(|row| &row.0)
        .collect();

    let mut inventory = Inventory::default();
    for (schema, table) in rows.iter().filter(|row| !separate.contains(&&row.0)) {
        let listed = ListedTable::named(TableName::new(schema.clone(), table.clone()));
        inventory.tables.push(ListedTable { is_outlying: !ours.contains(schema), ..listed });
    }
    for schema in ours {
        if is_denied(db, &format!("1 FROM {}.dbcrypt_no_such_table", db.quote(&schema))).await? {
            inventory.unlisted.push(schema);
        }
    }
    Ok(inventory)
}

/// The server hides what the role has no grant on. It admits that something does not exist only to
/// a role that could read it if it did.
async fn is_denied(db: Db<'_>, selection: &str) -> Result<bool, DbErr> {
    let Err(error) = db.run(&format!("SELECT {selection} LIMIT 0")).await else { return Ok(false) };
    match Failure::of(db, &error) {
        Failure::Denied => Ok(true),
        Failure::Missing => Ok(false),
        _ => Err(error),
    }
}
