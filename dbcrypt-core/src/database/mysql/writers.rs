//! Waiting for transactions that may still commit a value.

use async_trait::async_trait;
use sea_orm::{DbErr, IsolationLevel};

use super::MySql;
use crate::database::jobs::Writers;
use crate::database::{Db, Table};

#[async_trait]
impl Writers for MySql {
    async fn await_writers(&self, _: Db<'_>, _: &[&Table]) -> Result<bool, DbErr> {
        Ok(true)
    }

    fn scan_isolation(&self) -> Option<IsolationLevel> {
        Some(IsolationLevel::ReadUncommitted)
    }
}
