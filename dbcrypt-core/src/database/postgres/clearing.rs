//! Clearing old plaintext on PostgreSQL.
//!
//! `ANALYZE` replaces the statistics, and leaves the old ones as dead rows. So it comes first, and
//! the tables that hold statistics are rewritten too.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::jobs::Clearing;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Clearing for Postgres {
    async fn statements(
        &self,
        db: Db<'_>,
        tables: &[(&Table, Vec<&Column>)],
    ) -> Result<Vec<String>, DbErr> {
        // A parent's statistics sample the rows of its children and partitions.
        let with_parents = "
            WITH RECURSIVE family(id) AS (SELECT unnest(?::bigint[])::oid
                UNION SELECT inhparent FROM pg_inherits JOIN family ON inhrelid = id)
            SELECT format('%I.%I', n.nspname, c.relname) FROM family
            JOIN pg_class c ON c.oid = id JOIN pg_namespace n ON n.oid = c.relnamespace ORDER BY 1";
        let oids: Vec<_> = tables.iter().map(|(table, _)| table.oid).collect();
        let sampled: Vec<String> = db.query(with_parents, vec![oids.into()]).await?;
        let own: Vec<_> = tables.iter().map(|(table, _)| table.quoted.as_str()).collect();
        Ok(vec![
            format!("ANALYZE {}", sampled.join(", ")),
            format!("VACUUM FULL {}, pg_statistic, pg_statistic_ext_data", own.join(", ")),
        ])
    }
}
