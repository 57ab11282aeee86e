//! Getting commits onto the disk, by InnoDB's own count of how far its log has been flushed.

use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::MySql;
use super::server::Globals;
use crate::database::jobs::{Durability, Flush};
use crate::database::{Db, Failure};

/// MariaDB's name for each position, and Oracle's.
const CURRENT: [&str; 2] = ["innodb_lsn_current", "innodb_redo_log_current_lsn"];
const FLUSHED: [&str; 2] = ["innodb_lsn_flushed", "innodb_redo_log_flushed_to_disk_lsn"];

/// Oracle's positions are copies that a thread makes every 10 ms, so they can be from before the last commit.
/// The exact ones take `PROCESS`. This leaves that thread a hundred turns.
const LAG: Duration = Duration::from_secs(1);

/// With a binary log, recovery undoes a commit that is missing from it.
const FLUSHES_EACH_COMMIT: &str = "SELECT CAST(@@innodb_flush_log_at_trx_commit = 1 AND (NOT @@log_bin OR @@sync_binlog = 1) AS SIGNED)";

/// The positions that the server shows.
struct RedoLog {
    current: Option<u64>,
    flushed: Option<u64>,
    lags: bool,
}

impl RedoLog {
    async fn read(db: Db<'_>) -> Result<Self, DbErr> {
        let status = Globals::status(db, &[CURRENT, FLUSHED].concat()).await?;
        let [current, flushed] =
            [CURRENT, FLUSHED].map(|names| names.into_iter().find_map(|name| status.number(name)));
        Ok(Self { current, flushed, lags: current != status.number(CURRENT[0]) })
    }
}

#[async_trait]
impl Durability for MySql {
    async fn hindrance(&self, db: Db<'_>) -> Result<Option<&'static str>, DbErr> {
        let method = Globals::variables(db, &["innodb_flush_method"]).await?;
        let redo = Globals::status(db, &["innodb_redo_log_enabled"]).await?;
        Ok(match (method.text("innodb_flush_method"), redo.text("innodb_redo_log_enabled")) {
            ("nosync" | "littlesync", _) => {
                Some("the server's innodb_flush_method does not flush; set it to fsync or O_DIRECT")
            }
            (_, "OFF") => Some("the redo log is off; run ALTER INSTANCE ENABLE INNODB REDO_LOG"),
            _ => None,
        })
    }

    async fn flush(&self, db: Db<'_>, earlier: Option<u64>) -> Result<Flush, DbErr> {
        if earlier.is_none() && db.number(FLUSHES_EACH_COMMIT).await? != 0 {
            return Ok(Flush::Done);
        }
        let mut log = RedoLog::read(db).await?;
        if earlier.is_none() {
            match db.run("FLUSH LOCAL ENGINE LOGS").await {
                Ok(()) if log.flushed.is_none() => return Ok(Flush::Done),
                Err(error) if Failure::of(db, &error) != Failure::Denied => return Err(error),
                // Without the grant, wait for the flush that the server makes about once a second.
                Err(_) if log.lags => {
                    tokio::time::sleep(LAG).await;
                    log = RedoLog::read(db).await?;
                }
                _ => {}
            }
        }
        Ok(match earlier.or(log.current).zip(log.flushed) {
            Some((position, flushed)) if flushed >= position => Flush::Done,
            Some((position, _)) => Flush::Pending(position, "grant this role RELOAD"),
            None => {
                Flush::Impossible("the server does not flush each commit; grant this role RELOAD")
            }
        })
    }
}
