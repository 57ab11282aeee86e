//! Waiting for transactions that may still commit a value.

use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::jobs::Writers;
use crate::database::{Db, Table};

#[async_trait]
impl Writers for Postgres {
    async fn await_writers(&self, db: Db<'_>, tables: &[&Table]) -> Result<bool, DbErr> {
        // Watching the locks, as `CREATE INDEX CONCURRENTLY` does, holds nobody up.
        let query = "
            SELECT DISTINCT l.virtualtransaction FROM pg_locks l, unnest(?::bigint[]::oid[]::regclass[]) r(id)
            WHERE l.mode = 'RowExclusiveLock' AND l.granted AND l.pid IS DISTINCT FROM pg_backend_pid()
            AND l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
            AND (l.relation = r.id OR l.relation IN (SELECT relid FROM pg_partition_tree(r.id)))";
        let names: Vec<i64> = tables.iter().map(|table| table.oid).collect();
        let mut open: Vec<String> = db.query(query, vec![names.clone().into()]).await?;
        for _ in 0..600 {
            if open.is_empty() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
            let now: Vec<String> = db.query(query, vec![names.clone().into()]).await?;
            open.retain(|transaction| now.contains(transaction));
        }
        Ok(open.is_empty())
    }
}
