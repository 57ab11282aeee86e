//! Waiting for transactions that may still commit a value.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Sqlite;
use crate::database::jobs::Writers;
use crate::database::{Db, Table};

#[async_trait]
impl Writers for Sqlite {
    async fn await_writers(&self, db: Db<'_>, _: &[&Table]) -> Result<bool, DbErr> {
        db.begin().await?.commit().await.map(|()| true)
    }
}
