//! A unique column in the order of the database's default collation, which the state tables have too.
//!
//! A batch locks the catalog and not the pin's row, since shared row locks overtake a waiting one. It does not
//! lock the column's table, where autovacuum would keep it out.

use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Postgres};
use crate::database::jobs::{Access, LeadingIndex, Marks, Values};
use crate::database::statement::quote;
use crate::database::{Class, Column, Db, Table};

/// 100 is the default collation, and bytes have none.
const INDEXES: &str = "
    SELECT x.relname::text, i.indisvalid AND i.indpred IS NULL AND i.indcollation[0] IN (0, 100)
        AND m.amname = 'btree' AND o.opcname IN ('text_ops', 'varchar_ops', 'bytea_ops')
    FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid JOIN pg_am m ON m.oid = x.relam
    JOIN pg_opclass o ON o.oid = i.indclass[0] JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
    WHERE i.indrelid = ?::bigint::oid AND a.attname::text = ?";

/// What follows a column so that it is compared as marks are.
fn in_order(column: &Column) -> &'static str {
    if column.class == Class::Binary { "" } else { " COLLATE \"default\"" }
}

#[async_trait]
impl Marks for Postgres {
    async fn indexes(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
    ) -> Result<Vec<LeadingIndex>, DbErr> {
        let rows = db.query(INDEXES, vec![table.oid.into(), (&column.name).into()]).await?;
        Ok(rows.into_iter().map(|(name, is_usable)| LeadingIndex { name, is_usable }).collect())
    }

    async fn create_index(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<Access, DbErr> {
        let class = if column.class == Class::Binary { "" } else { " pg_catalog.text_ops" };
        db.run_bare(&format!(
            "CREATE INDEX CONCURRENTLY {} ON {} ({}{}{class})",
            quote(BACKEND, name),
            table.quoted,
            column.quoted,
            in_order(column)
        ))
        .await?;
        Ok(Access::Index(name.into()))
    }

    async fn drop_index(&self, db: Db<'_>, table: &Table, name: &str) -> Result<(), DbErr> {
        let name = table.name.sibling(name).quoted(BACKEND);
        db.run_bare(&format!("DROP INDEX CONCURRENTLY IF EXISTS {name}")).await
    }

    fn ordered(&self, column: &Column) -> String {
        format!("{}{}", self.value(column), in_order(column))
    }

    /// Shared locks on a row overtake a waiting one, so a busy column would never let a batch in. A table's
    /// lock is fair. Once the batch has it, it gives way to any other lock.
    fn before_holding(&self, wait: Duration) -> Option<String> {
        Some(format!(
            "SET LOCAL lock_timeout = {}; LOCK TABLE dbcrypt_columns IN EXCLUSIVE MODE; \
             SET LOCAL lock_timeout = 20; SET LOCAL client_min_messages = error",
            wait.as_millis()
        ))
    }
}
