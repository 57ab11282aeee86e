//! Open transactions on PostgreSQL. Watching the locks, as `CREATE INDEX CONCURRENTLY` does, needs
//! no grant and holds nobody up.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::Db;
use crate::database::jobs::{Open, OpenTransaction, Watch, Writers};

/// For each transaction of this database: its ID, its name, whether it writes an encrypted table,
/// whether it has written anything or read such a table, whether it has read at all, and whether it
/// is running a statement. A prepared transaction has no process, and vacuuming copies nothing.
const TRANSACTIONS: &str = "
    WITH roots AS (SELECT unnest(?::bigint[])::oid AS id),
    encrypted AS (SELECT id FROM roots UNION SELECT relid::oid FROM roots, pg_partition_tree(roots.id)),
    own AS (SELECT oid FROM pg_database WHERE datname = current_database())
    SELECT CASE WHEN l.pid IS NULL THEN 'prepared' ELSE l.virtualtransaction END,
        CASE WHEN l.pid IS NULL THEN 'a prepared transaction (see pg_prepared_xacts)'
            ELSE format('the transaction of process %s (%s)', l.pid, concat_ws(', ', a.usename, nullif(a.application_name, ''))) END,
        bool_or(l.mode = 'RowExclusiveLock' AND l.granted AND l.relation IN (SELECT id FROM encrypted)) IS TRUE,
        bool_or(l.locktype = 'transactionid' OR NOT l.granted OR l.locktype = 'relation' AND l.mode <> 'AccessShareLock'
            OR l.relation IN (SELECT id FROM encrypted)) IS TRUE,
        bool_or(a.backend_xmin IS NOT NULL OR l.relation >= 16384) IS TRUE, bool_or(a.state = 'active') IS TRUE
    FROM pg_locks l LEFT JOIN pg_stat_activity a ON a.pid = l.pid
    WHERE l.mode <> 'SIReadLock' AND l.pid IS DISTINCT FROM pg_backend_pid()
    AND CASE WHEN l.pid IS NULL THEN l.database ELSE a.datid END = (SELECT oid FROM own)
    AND (l.pid IS NULL OR a.usesysid IS NOT NULL AND l.pid NOT IN (SELECT pid FROM pg_stat_progress_vacuum))
    GROUP BY 1, 2, l.pid HAVING l.pid IS NULL OR bool_or(l.locktype = 'virtualxid')";

#[async_trait]
impl Writers for Postgres {
    async fn open(
        &self,
        db: Db<'_>,
        watch: Watch<'_>,
        earlier: Option<&[OpenTransaction]>,
        _: u32,
    ) -> Result<Open, DbErr> {
        if db.is_transaction() {
            db.run("SELECT pg_stat_clear_snapshot()").await?;
        }
        let oids: Vec<i64> = watch.encrypted.iter().map(|table| table.oid).collect();
        let rows: Vec<(String, String, bool, bool, bool, bool)> =
            db.query(TRANSACTIONS, vec![oids.into()]).await?;
        let open = rows.into_iter().filter_map(
            |(id, name, writes_encrypted, has_touched, has_read, is_active)| {
                // A transaction changes its ID when it is prepared.
                let was_open = id == "prepared"
                    || earlier.is_none_or(|earlier| earlier.iter().any(|known| known.id == id));
                let matters = if watch.others.is_some() {
                    has_touched || has_read || is_active
                } else {
                    writes_encrypted
                };
                (was_open && matters).then_some(OpenTransaction {
                    id,
                    name,
                    is_idle: !has_touched && !is_active,
                })
            },
        );
        Ok(Open::These(open.collect()))
    }
}
