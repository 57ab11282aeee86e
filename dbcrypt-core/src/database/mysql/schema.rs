//! What the database says about its tables.

use async_trait::async_trait;
use sea_orm::{DbErr, TryGetableMany};

use super::{BACKEND, MySql};
use crate::ColumnName;
use crate::database::jobs::{Absence, Definition, Engine, Inventory, ListedTable, Schema};
use crate::database::tokens::{self, Token};
use crate::database::{
    CellType, Class, Column, Db, Failure, ForeignKey, KeyPart, Table, TableName,
};

#[async_trait]
impl Schema for MySql {
    async fn describe_all(
        &self,
        db: Db<'_>,
        names: &[TableName],
    ) -> Result<Vec<Option<Table>>, DbErr> {
        let mut tables = Vec::new();
        for names in
            names.chunk_by(|a, b| a.schema == b.schema).flat_map(|names| names.chunks(1000))
        {
            let found = describe(db, names).await?;
            for name in names {
                let is_alike =
                    |table: &Table| table.name.table.to_lowercase() == name.table.to_lowercase();
                tables.push(
                    match found
                        .iter()
                        .find(|table| names.len() == 1 || table.name.table == name.table)
                    {
                        // Only a lookup by one name follows the server's rules on case.
                        None if found.iter().any(is_alike) => {
                            describe(db, std::slice::from_ref(name)).await?.pop()
                        }
                        table => table.cloned(),
                    },
                );
            }
        }
        Ok(tables)
    }

    async fn exists(&self, db: Db<'_>, table: &str) -> Result<bool, DbErr> {
        let query = "SELECT table_name FROM information_schema.tables WHERE table_schema = DATABASE() AND table_name = ?";
        Ok(!db.query::<String>(query, vec![table.into()]).await?.is_empty())
    }

    async fn inventory(&self, db: Db<'_>, schemas: &[String]) -> Result<Inventory, DbErr> {
        inventory(db, schemas).await
    }

    async fn definitions(&self, db: Db<'_>, schemas: &[String]) -> Result<Vec<Definition>, DbErr> {
        let separate = self.other_state(db).await?;
        super::definitions::load(db, |schema| {
            schemas.contains(schema) || !separate.contains(schema)
        })
        .await
    }

    async fn has_unique_expression(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let query = "SELECT index_name FROM information_schema.statistics
            WHERE table_schema = ? AND table_name = ? AND non_unique = 0 AND column_name IS NULL";
        let arguments = vec![table.name.schema.clone().into(), table.name.table.as_str().into()];
        Ok(!db.query::<String>(query, arguments).await?.is_empty())
    }

    async fn foreign_keys(&self, db: Db<'_>) -> Result<Vec<ForeignKey>, DbErr> {
        let query = "
            SELECT k.constraint_name, k.table_schema, k.table_name, k.column_name, k.referenced_table_schema,
                k.referenced_table_name, k.referenced_column_name, r.delete_rule, r.update_rule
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

const TABLES: &str = "
    SELECT table_schema, table_name, table_type, e.transactions, CAST(table_schema <=> DATABASE() AS SIGNED), CAST(table_rows AS SIGNED)
    FROM information_schema.tables t LEFT JOIN information_schema.engines e ON e.engine = t.engine
    WHERE table_schema = COALESCE(?, DATABASE())";

const COLUMNS: &str = "
    SELECT table_name, column_name, column_type, data_type, CAST(character_maximum_length AS SIGNED),
        is_nullable, extra, privileges, character_set_name, CAST(COALESCE(column_default <> 'NULL', 0) AS SIGNED)
    FROM information_schema.columns WHERE table_schema = ?";

const INDEXES: &str = "
    SELECT table_name, column_name, index_name, CAST(seq_in_index AS SIGNED), CAST(non_unique AS SIGNED)
    FROM information_schema.statistics WHERE table_schema = ? AND column_name IS NOT NULL";

/// MariaDB's JSON is text with a check that ciphertext fails.
const CHECKS: &str = "SELECT table_name, check_clause FROM information_schema.check_constraints WHERE constraint_schema = ?";

type TableRow = (String, String, String, Option<String>, i64, Option<i64>);
type ColumnRow =
    (String, String, String, String, Option<i64>, String, String, String, Option<String>, i64);
type IndexRow = (String, String, String, i64, i64);

/// The rows that a query of one schema has for these tables.
async fn rows_of<T: TryGetableMany>(
    db: Db<'_>,
    query: &str,
    schema: Option<&str>,
    tables: &[&str],
    end: &str,
) -> Result<Vec<T>, DbErr> {
    let test = if tables.len() == 1 {
        "= ?".into()
    } else {
        format!("IN ({})", vec!["?"; tables.len()].join(", "))
    };
    let arguments = [schema.into()].into_iter().chain(tables.iter().map(|table| (*table).into()));
    db.query(&format!("{query} AND table_name {test} {end}"), arguments.collect()).await
}

/// The tables of these names, which are all in one schema, and perhaps others that differ in case.
async fn describe(db: Db<'_>, names: &[TableName]) -> Result<Vec<Table>, DbErr> {
    let wanted: Vec<_> = names.iter().map(|name| name.table.as_str()).collect();
    let found: Vec<TableRow> = rows_of(db, TABLES, names[0].schema.as_deref(), &wanted, "").await?;
    let Some((schema, ..)) = found.first() else { return Ok(Vec::new()) };
    let (schema, own) =
        (Some(schema.as_str()), found.iter().map(|row| row.1.as_str()).collect::<Vec<_>>());
    let indexes: Vec<IndexRow> = rows_of(db, INDEXES, schema, &own, "").await?;
    let columns: Vec<ColumnRow> =
        rows_of(db, COLUMNS, schema, &own, "ORDER BY ordinal_position").await?;
    let is_mariadb = super::server::is_mariadb(db).await?;
    let checks: Vec<(String, String)> =
        if is_mariadb { rows_of(db, CHECKS, schema, &own, "").await? } else { Vec::new() };
    let described = |row: &TableRow| {
        let indexes: Vec<_> = indexes.iter().filter(|index| index.0 == row.1).collect();
        let checks: Vec<_> =
            checks.iter().filter(|check| check.0 == row.1).map(|check| check.1.as_str()).collect();
        table(
            row.clone(),
            columns.iter().filter(|column| column.0 == row.1).cloned(),
            &indexes,
            &checks,
        )
    };
    Ok(found.iter().map(described).collect())
}

fn table(
    (schema, name, kind, transactions, is_default, rows): TableRow,
    columns: impl Iterator<Item = ColumnRow>,
    indexes: &[&IndexRow],
    checks: &[&str],
) -> Table {
    let mut table = Table::new(BACKEND, TableName::new(schema, name), is_default != 0);
    table.estimated_rows = rows.unwrap_or(0).unsigned_abs();
    table.shows_only = kind.contains("VIEW").then_some("a view");
    table.transactional = transactions.as_deref() == Some("YES");
    table.keeps_history = kind == "SYSTEM VERSIONED";
    for (_, name, declared, base, capacity, nullable, extra, privileges, charset, default) in
        columns
    {
        let mut own = indexes.iter().filter(|index| index.1 == name);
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
                .find(|index| index.2 == "PRIMARY")
                .map_or(0, |index| index.3.unsigned_abs()),
            indexed: own.clone().next().is_some(),
            unique: own.any(|index| index.4 == 0),
            generated: extra.contains("virtual generated") || extra.contains("stored generated"),
            has_default: default != 0,
            auto_updated: extra.contains("on update"),
            readable: privileges.contains("select"),
            charset,
            ..Column::named(BACKEND, name, declared)
        });
    }
    table.key = table.primary_key().into_iter().map(key_part).collect();
    table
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
        SELECT table_schema, table_name, t.engine, e.transactions
        FROM information_schema.tables t LEFT JOIN information_schema.engines e ON e.engine = t.engine
        WHERE table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')
        AND table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')
        ORDER BY 1, 2";
    let rows: Vec<(String, String, Option<String>, Option<String>)> =
        db.query(query, vec![]).await?;
    let mut ours: Vec<String> = db.query("SELECT DATABASE()", vec![]).await?;
    ours.extend(
        schemas.iter().filter(|schema| !ours.contains(schema)).cloned().collect::<Vec<_>>(),
    );
    let separate: Vec<_> = rows
        .iter()
        .filter(|(schema, table, ..)| table == "dbcrypt_keys" && !ours.contains(schema))
        .map(|row| &row.0)
        .collect();

    let mut inventory = Inventory::default();
    for (schema, table, engine, transactions) in
        rows.iter().filter(|row| !separate.contains(&&row.0))
    {
        let listed = ListedTable::named(TableName::new(schema.clone(), table.clone()));
        let engine = match (engine.as_deref(), transactions.as_deref()) {
            (Some("Aria"), _) => Engine::Aria,
            (_, Some("NO")) => Engine::Plain,
            _ => Engine::Transactional,
        };
        inventory.tables.push(ListedTable {
            is_outlying: !ours.contains(schema),
            engine,
            ..listed
        });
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
