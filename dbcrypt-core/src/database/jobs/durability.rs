//! Getting what has been committed onto the disk, whatever the settings for commits.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::Db;

pub enum Flush {
    Done,
    /// The log has yet to reach this position on disk. The text says how to hasten that.
    Pending(u64, &'static str),
    /// The text says why, and what to change.
    Impossible(&'static str),
}

#[async_trait]
pub trait Durability: Send + Sync {
    /// Why a crash can undo any commit here, and what to change, if it can.
    async fn hindrance(&self, _db: Db<'_>) -> Result<Option<&'static str>, DbErr> {
        Ok(None)
    }

    /// Sends every commit so far to the disk or, given an earlier answer's position, looks whether
    /// that has arrived. It changes no row. `db` is a pool.
    async fn flush(&self, db: Db<'_>, earlier: Option<u64>) -> Result<Flush, DbErr>;
}
