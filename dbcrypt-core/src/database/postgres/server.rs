//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::jobs::{Deployment, Server};
use crate::database::{Db, Table};

#[async_trait]
impl Server for Postgres {
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let query = "SELECT format('%s on %s:%s (PostgreSQL)', current_database(),
            coalesce(host(inet_server_addr()), 'localhost'), current_setting('port'))";
        Ok(db.query(query, vec![]).await?.pop().unwrap_or_default())
    }

    async fn deployment(&self, db: Db<'_>) -> Result<Deployment, DbErr> {
        let query = "SELECT version(), pg_is_in_recovery(), EXISTS (SELECT 1 FROM pg_extension WHERE extname = 'citus')";
        let (version, is_standby, has_citus): (String, bool, bool) =
            db.query(query, vec![]).await?.pop().unwrap_or_default();
        let unknown =
            if has_citus { Some("Citus".into()) } else { (!is_known(&version)).then_some(version) };
        Ok(Deployment { unknown, is_standby, is_cluster: false })
    }

    async fn two_way_subscription(
        &self,
        db: Db<'_>,
        table: &Table,
    ) -> Result<Option<String>, DbErr> {
        let query = "
            WITH root AS (SELECT ?::bigint::oid AS id), tree AS (SELECT id FROM root UNION SELECT relid::oid FROM root, pg_partition_tree(root.id))
            SELECT s.subname::text FROM pg_subscription s JOIN pg_subscription_rel r ON r.srsubid = s.oid JOIN tree ON tree.id = r.srrelid
            WHERE EXISTS (SELECT 1 FROM pg_publication_tables p JOIN pg_namespace n ON n.nspname = p.schemaname
                JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = p.tablename JOIN tree ON tree.id = c.oid)
            AND EXISTS (SELECT 1 FROM pg_replication_slots WHERE database = current_database())
            UNION ALL SELECT extname::text FROM pg_extension WHERE extname IN ('bdr', 'spock', 'pgactive')";
        Ok(db.query(query, vec![table.oid.into()]).await?.pop())
    }

    async fn log_position(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let query = "SELECT pg_current_wal_flush_lsn()::text WHERE NOT pg_is_in_recovery()
            AND (EXISTS (SELECT 1 FROM pg_stat_replication) OR EXISTS (SELECT 1 FROM pg_replication_slots))";
        Ok(db.query(query, vec![]).await?.pop())
    }

    /// A slot also tells of a replica that is not connected. What a standby has replayed shows only
    /// to `pg_monitor`; a program that merely stores the log replays nothing.
    async fn replicas_behind(
        &self,
        db: Db<'_>,
        position: &str,
    ) -> Result<Vec<(String, String)>, DbErr> {
        let query = "
            SELECT CASE WHEN r.state IS NULL THEN 'standby (whose progress only pg_monitor can see)' ELSE 'standby' END, r.application_name
            FROM pg_stat_replication r JOIN pg_stat_activity a ON a.pid = r.pid
            WHERE a.datid IS NULL AND r.state IS DISTINCT FROM 'backup' AND r.application_name NOT IN ('pg_basebackup', 'pg_receivewal')
            AND (r.state IS NULL OR r.replay_lsn < ?::text::pg_lsn)
            UNION SELECT 'subscriber', slot_name::text FROM pg_replication_slots
            WHERE database = current_database() AND (confirmed_flush_lsn >= ?::text::pg_lsn) IS NOT TRUE
            UNION SELECT 'standby', slot_name::text FROM pg_replication_slots
            WHERE slot_type = 'physical' AND NOT active AND restart_lsn < ?::text::pg_lsn";
        db.query(query, vec![position.into(); 3]).await
    }
}

/// PostgreSQL and its managed forms say `PostgreSQL 16.2 on ...`, with a packager's note at most.
fn is_known(version: &str) -> bool {
    let Some((release, _)) =
        version.strip_prefix("PostgreSQL ").and_then(|rest| rest.split_once(", compiled by "))
    else {
        return false;
    };
    let (number, rest) = release.split_once(' ').unwrap_or((release, ""));
    let major: u32 = number
        .split(|c: char| !c.is_ascii_digit())
        .next()
        .and_then(|major| major.parse().ok())
        .unwrap_or(0);
    major >= 13
        && number.chars().all(|c| c.is_ascii_alphanumeric() || c == '.')
        && !rest.contains("Database")
}

#[cfg(test)]
mod tests {
    #[test]
    fn lookalikes_are_not_known() {
        let known = |release: &str| {
            super::is_known(&format!(
                "{release} on x86_64-pc-linux-gnu, compiled by gcc 12, 64-bit"
            ))
        };
        assert!(
            ["PostgreSQL 15.19 (Debian 15.19-0+deb12u1)", "PostgreSQL 16.4", "PostgreSQL 18beta1"]
                .into_iter()
                .all(known)
        );
        let others = [
            "PostgreSQL 15.2-YB-2025.1.0.0-b0",
            "CockroachDB CCL v24.1.0",
            "PostgreSQL 14.4 (Greenplum Database 7.1.0)",
            "PostgreSQL 8.0.2",
        ];
        assert!(!others.into_iter().any(known));
    }
}
