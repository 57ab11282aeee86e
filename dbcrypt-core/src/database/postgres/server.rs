//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::Db;
use crate::database::jobs::Server;

#[async_trait]
impl Server for Postgres {
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let query = "SELECT format('%s on %s:%s (PostgreSQL)', current_database(),
            coalesce(host(inet_server_addr()), 'localhost'), current_setting('port'))";
        Ok(db.query(query, vec![]).await?.pop().unwrap_or_default())
    }

    async fn short_name(&self, db: Db<'_>) -> Result<String, DbErr> {
        Ok(db.query("SELECT current_database()::text", vec![]).await?.pop().unwrap_or_default())
    }

    async fn unknown(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let version: String = db.query("SELECT version()", vec![]).await?.pop().unwrap_or_default();
        if is_lookalike(&version) || db.number(ABILITIES).await? == 0 {
            return Ok(Some(version));
        }
        // Its tables are on other servers.
        Ok(db
            .query("SELECT 'Citus' FROM pg_extension WHERE extname = 'citus'", vec![])
            .await?
            .pop())
    }
}

/// Whether the server is recent enough, and lists this transaction among its locks.
const ABILITIES: &str = "SELECT count(*) FROM pg_locks
    WHERE current_setting('server_version_num')::int >= 130000 AND pid = pg_backend_pid() AND locktype = 'virtualxid'";

/// Forks that spread a table over several servers have the same catalogs, so only their names tell.
fn is_lookalike(version: &str) -> bool {
    let forks = ["-YB-", "Greenplum", "Cloudberry", "Greengage", "Postgres-XL", "Redshift"];
    !version.starts_with("PostgreSQL ") || forks.iter().any(|fork| version.contains(fork))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_packager_makes_no_lookalike() {
        for version in [
            "PostgreSQL 15.19 (Debian 15.19-0+deb12u1) on x86_64-pc-linux-gnu",
            "PostgreSQL 17.2 - Percona Server for PostgreSQL 17.2.1 on x86_64-pc-linux-gnu",
            "PostgreSQL 16.4-custom_1",
        ] {
            assert!(!super::is_lookalike(version), "{version}");
        }
        for version in [
            "PostgreSQL 15.2-YB-2025.1.0.0-b0",
            "CockroachDB CCL v24.1.0",
            "PostgreSQL 14.4 (Greenplum Database 7.1.0)",
        ] {
            assert!(super::is_lookalike(version), "{version}");
        }
    }
}
