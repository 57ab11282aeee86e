//! Search indexes on PostgreSQL: an index on an expression.

use async_trait::async_trait;
use sea_orm::DbErr;
use sea_orm::sea_query::Expr;

use super::{BACKEND, Postgres};
use crate::database::jobs::indexes::{self, Candidates, HEAD, INDEX_PREFIX, Indexes};
use crate::database::jobs::{Dependent, DependentKind, Uses};
use crate::database::statement::qualified;
use crate::database::{Column, Db, Table};

/// A build that was interrupted leaves an index that is not valid.
const OURS: &str = "
    SELECT x.relname::text, format('DROP INDEX %s', x.oid::regclass), ARRAY(
        SELECT a.attname::text FROM pg_depend d JOIN pg_attribute a ON a.attrelid = d.refobjid AND a.attnum = d.refobjsubid
        WHERE d.classid = x.tableoid AND d.objid = x.oid AND d.refobjid = i.indrelid AND i.indisvalid)
    FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid
    WHERE i.indrelid = ?::bigint::oid AND starts_with(x.relname, ?)";

fn head(column: &str) -> String {
    format!("substr({column}, 1, {HEAD}) COLLATE \"C\"")
}

#[async_trait]
impl Indexes for Postgres {
    fn condition(&self, candidates: Candidates<'_>) -> Expr {
        let head = head(&qualified(BACKEND, candidates.column));
        let marks: Vec<_> =
            (1..=candidates.heads.len()).map(|number| format!("${number}")).collect();
        let tagged = format!("{head} IN ({})", marks.join(", "));
        let gaps = candidates.gaps(&head, |bound| bound);
        indexes::any([tagged].into_iter().chain(gaps), candidates.heads)
    }

    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr> {
        let rows = db.query(OURS, vec![table.oid.into(), INDEX_PREFIX.into()]).await?;
        let index = |(name, remedy, columns)| {
            Dependent::new(DependentKind::ExpressionIndex, name, Uses::Columns(columns), remedy)
        };
        Ok(rows.into_iter().map(index).collect())
    }

    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr> {
        let query = "SELECT x.relname::text FROM pg_class x JOIN pg_class c USING (relnamespace)
            WHERE c.oid = ?::bigint::oid AND starts_with(x.relname, ?)";
        db.query(query, vec![table.oid.into(), INDEX_PREFIX.into()]).await
    }

    async fn create(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<(), DbErr> {
        let query =
            format!("SELECT count(*) FROM pg_class WHERE oid = {} AND relkind = 'p'", table.oid);
        // The server cannot build concurrently in a transaction, or on a partitioned table.
        let is_blocking = db.is_transaction() || db.number(query).await? > 0;
        let how = if is_blocking { "" } else { " CONCURRENTLY" };
        let (on, head) = (&table.quoted, head(&column.quoted));
        db.run_bare(&format!("CREATE INDEX{how} IF NOT EXISTS {name} ON {on} ({head})")).await?;
        // The planner has no statistics of the expression until then.
        db.run(&format!("ANALYZE {on}")).await
    }
}
