//! Search indexes on MySQL: an index on a prefix of the column.

use async_trait::async_trait;
use sea_orm::DbErr;
use sea_orm::sea_query::Expr;

use super::{BACKEND, MySql};
use crate::database::jobs::indexes::{self, Candidates, HEAD, Indexes};
use crate::database::statement::qualified;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Indexes for MySql {
    /// The column's collation decides the order of the known values, so each is left out by itself.
    fn condition(&self, candidates: Candidates<'_>) -> Expr {
        let column = qualified(BACKEND, candidates.column);
        let outside = |known| format!("({column} < '{known}' OR {column} > '{known}9')");
        let unknown = Vec::from_iter(candidates.known.iter().map(outside)).join(" AND ");
        let tagged = vec![format!("{column} LIKE ?"); candidates.heads.len()];
        let patterns = candidates.heads.iter().map(|head| format!("{head}%")).collect();
        indexes::any(tagged.into_iter().chain([unknown]), patterns)
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        Ok(self.of(db, table).await?.into_iter().map(|index| index.name).collect())
    }

    async fn create(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<(), DbErr> {
        // While the statement waits for the table, every later query waits behind it.
        let statements = [
            "SET SESSION lock_wait_timeout = 5".into(),
            format!("CREATE INDEX {name} ON {} ({}({HEAD}))", table.quoted, column.quoted),
        ];
        db.altering().run(db, &statements).await
    }
}
