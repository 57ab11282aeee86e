//! Waiting for transactions that may still commit a value.

use async_trait::async_trait;
use sea_orm::{DbErr, IsolationLevel};

use crate::database::{Db, Table};

#[async_trait]
pub trait Writers: Send + Sync {
    /// Waits for the transactions that have written to these tables to end. Returns `false` if
    /// some are still open after a bounded wait.
    async fn await_writers(&self, db: Db<'_>, tables: &[&Table]) -> Result<bool, DbErr>;

    /// The level at which a scan sees what `await_writers` could not wait for.
    fn scan_isolation(&self) -> Option<IsolationLevel> {
        None
    }
}
