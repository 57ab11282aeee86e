//! Open transactions on SQLite. There is one writer at a time, and a reader whose snapshot is out
//! of date can never become it.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Sqlite;
use crate::database::jobs::{Open, OpenTransaction, Watch, Writers};
use crate::database::{Db, Failure};

#[async_trait]
impl Writers for Sqlite {
    async fn open(
        &self,
        db: Db<'_>,
        _: Watch<'_>,
        _: Option<&[OpenTransaction]>,
        _: u32,
    ) -> Result<Open, DbErr> {
        Ok(Open::These(match async { db.begin().await?.commit().await }.await {
            Err(error) if Failure::of(db, &error) == Failure::Locked => {
                vec![OpenTransaction {
                    id: String::new(),
                    name: "the transaction that holds the file's write lock".into(),
                    is_idle: false,
                }]
            }
            outcome => outcome.map(|()| Vec::new())?,
        }))
    }
}
