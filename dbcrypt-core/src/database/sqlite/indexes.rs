//! Search indexes on SQLite: an index on an expression.

use async_trait::async_trait;
use sea_orm::DbErr;
use sea_orm::sea_query::Expr;

use super::{BACKEND, Sqlite};
use crate::database::jobs::indexes::{self, Candidates, HEAD, Indexes};
use crate::database::statement::{qualified, quote};
use crate::database::{Column, Db, Table};

#[async_trait]
impl Indexes for Sqlite {
    fn condition(&self, candidates: Candidates<'_>) -> Expr {
        let head = format!("substr({}, 1, {HEAD})", qualified(BACKEND, candidates.column));
        // Without the hints, the planner takes each range for a quarter of the table, and reads all of it.
        let gaps = candidates.gaps(&head, |bound| format!("likelihood({bound}, 0.000001)"));
        let tagged = format!("{head} IN ({})", vec!["?"; candidates.heads.len()].join(", "));
        indexes::any([tagged].into_iter().chain(gaps), candidates.heads)
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        let master = table.name.sibling("sqlite_master").quoted(BACKEND);
        db.fetch_as(db.sql(format!("SELECT name FROM {master} WHERE type = 'index'"))).await
    }

    async fn create(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<(), DbErr> {
        db.run(&format!(
            "CREATE INDEX IF NOT EXISTS {} ON {} (substr({}, 1, {HEAD}))",
            table.name.sibling(name).quoted(BACKEND),
            quote(BACKEND, &table.name.table),
            column.quoted
        ))
        .await
    }
}
