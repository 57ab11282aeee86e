//! Paging through a table, and changing its rows.

use async_trait::async_trait;
use sea_orm::sea_query::ArrayType;
use sea_orm::{DbBackend, DbErr, Value};

use super::values::bytewise;
use super::{Postgres, packed};
use crate::database::jobs::{ByVersion, GUARD_PREFIX, Rewriting, Values};
use crate::database::{CellType, Column, Db, KeyPart, Rows, Sql, Table};

/// The system columns that name one version of a row, and their types.
const VERSION: [(&str, &str); 2] = [("ctid", "tid"), ("xmin", "xid")];

#[async_trait]
impl Rewriting for Postgres {
    fn row_lock(&self, wait: bool) -> &'static str {
        if wait { " FOR NO KEY UPDATE" } else { " FOR NO KEY UPDATE NOWAIT" }
    }

    fn lock_timeout(&self) -> Option<&'static str> {
        Some("SET LOCAL lock_timeout = '5s'")
    }

    fn silence(&self) -> Option<&'static str> {
        Some("SET LOCAL client_min_messages = error")
    }

    fn fire_deferred(&self) -> Option<&'static str> {
        Some("SET CONSTRAINTS ALL IMMEDIATE")
    }

    async fn stores_as_told(&self, db: Db<'_>, table: &Table) -> Result<bool, DbErr> {
        let query = "
            SELECT 1::bigint FROM pg_class c WHERE c.oid = ?::bigint::oid::regclass AND c.relkind = 'r' AND NOT c.relhasrules
            AND NOT EXISTS (SELECT 1 FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND NOT starts_with(tgname, ?))";
        Ok(!db.query::<i64>(query, vec![table.oid.into(), GUARD_PREFIX.into()]).await?.is_empty())
    }

    fn exclude_writers(&self, quoted_table: &str) -> Option<String> {
        Some(format!("LOCK TABLE {quoted_table} IN EXCLUSIVE MODE"))
    }

    /// `ctid` alone could lead to another row after a vacuum, and repeats across partitions.
    fn by_version(&self, table: &Table) -> Option<ByVersion> {
        let part = |(name, own_type): (&str, &str)| KeyPart {
            select: format!("t.{name}::text"),
            cast: (String::new(), format!("::{own_type}")),
            ..KeyPart::plain(&format!("t.{name}"), CellType::Text)
        };
        // An integer key comes along, for `update_by_position`.
        let integer = table.key.iter().filter(|_| table.has_integer_key()).cloned();
        table.source.starts_with("ONLY ").then(|| ByVersion {
            table: Table { key: integer.chain(VERSION.map(part)).collect(), ..table.clone() },
            settings: "SET LOCAL lock_timeout = '5ms'; SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off",
            counting_intact,
        })
    }

    fn update_by_position(
        &self,
        table: &Table,
        columns: &[&Column],
        rows: Rows,
    ) -> Result<Sql, Rows> {
        packed::update(table, columns, &rows).ok_or(rows)
    }

    fn rows_per_statement(&self, _: usize, _: usize) -> usize {
        usize::MAX
    }

    fn update(&self, table: &Table, columns: &[&Column], mut rows: Rows) -> Sql {
        let types = table
            .key
            .iter()
            .map(|part| part.cell_type)
            .chain(columns.iter().map(|c| c.cell_type()));
        let array = |(place, cell_type)| {
            (cell_type, rows.take_column(place).map(Value::from).collect::<Vec<_>>())
        };
        let arrays: Vec<_> = types.enumerate().map(array).collect();
        let mut sql = Sql::new(DbBackend::Postgres, format!("UPDATE {} SET ", table.source));
        for (index, column) in columns.iter().enumerate() {
            sql.separate(index, ", ").push(&format!(
                "{} = u.c{}",
                column.quoted,
                table.key.len() + index
            ));
        }
        let names: Vec<_> = (0..arrays.len()).map(|index| format!("c{index}")).collect();
        sql.push(" FROM unnest(");
        for (index, (cell_type, array)) in arrays.into_iter().enumerate() {
            // The driver caches statements by their text, so the text has to say the types.
            let (element, cast) = match cell_type {
                CellType::Int => (ArrayType::BigInt, "::bigint[]"),
                CellType::Bytes => (ArrayType::Bytes, "::bytea[]"),
                _ => (ArrayType::String, "::text[]"),
            };
            sql.separate(index, ", ").bind(Value::Array(element, Some(Box::new(array)))).push(cast);
        }
        sql.push(&format!(") u({}) WHERE ", names.join(", ")));
        for (index, part) in table.key.iter().enumerate() {
            sql.separate(index, " AND ").push(&format!(
                "{}u.c{index}{}",
                part.compared("="),
                part.cast.1
            ));
        }
        sql
    }

    async fn ignores_foreign_keys(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let query =
            "SELECT 1::bigint WHERE current_setting('session_replication_role') = 'replica'";
        let why = "session_replication_role is `replica`, so dependent rows would be left behind";
        Ok((db.number(query).await? != 0).then(|| why.into()))
    }

    async fn violations(&self, db: Db<'_>) -> Result<Vec<(String, u64)>, DbErr> {
        db.run("SET CONSTRAINTS ALL IMMEDIATE; SET CONSTRAINTS ALL DEFERRED")
            .await
            .map(|()| Vec::new())
    }
}

/// `RETURNING` sees each row as it was stored, after any conversion to the column's type.
fn counting_intact(update: Sql, table: &Table, columns: &[&Column]) -> Sql {
    let mut sql = update.after("WITH stored AS (");
    sql.push(" RETURNING ");
    for (index, column) in columns.iter().enumerate() {
        let (value, collation) = (Postgres.value(column), bytewise(column));
        let sent = table.key.len() + index;
        sql.separate(index, " AND ").push(&format!("{value}{collation} = u.c{sent}"));
    }
    sql.push(" AS is_intact) SELECT count(*) FROM stored WHERE is_intact");
    sql
}
