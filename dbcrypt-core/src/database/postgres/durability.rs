//! Getting commits onto the disk. The log is written in order, so one flushed commit takes all
//! earlier ones with it.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::Db;
use crate::database::jobs::{Durability, Flush};

#[async_trait]
impl Durability for Postgres {
    async fn hindrance(&self, db: Db<'_>) -> Result<Option<&'static str>, DbErr> {
        let is_off =
            db.number("SELECT (current_setting('fsync') = 'off')::int::bigint").await? != 0;
        Ok(is_off.then_some("the server runs with fsync = off; switch that on"))
    }

    async fn flush(&self, db: Db<'_>, earlier: Option<u64>) -> Result<Flush, DbErr> {
        let position = match earlier {
            Some(position) => position,
            None => commit_now(db).await?,
        };
        Ok(
            match db.number("SELECT (pg_current_wal_flush_lsn() - '0/0')::bigint").await?
                >= position
            {
                true => Flush::Done,
                false => Flush::Pending(position, "run CHECKPOINT"),
            },
        )
    }
}

/// Commits a transaction that changes nothing, and returns a position just before that commit.
async fn commit_now(db: Db<'_>) -> Result<u64, DbErr> {
    let may_lock = "SELECT (has_table_privilege(to_regclass('dbcrypt_schema'), 'UPDATE')
        AND current_setting('transaction_read_only') = 'off')::int::bigint";
    let transaction = db.begin().await?;
    let db = Db::from(&transaction);
    // Only a commit that follows a write is flushed at once, and a row lock counts as one. Any other
    // commit is left to the background writer, which takes up to three times `wal_writer_delay`.
    db.run(match db.number(may_lock).await? {
        0 => "SELECT pg_current_xact_id()",
        _ => "SET LOCAL synchronous_commit = local; SELECT 1 FROM dbcrypt_schema FOR KEY SHARE",
    })
    .await?;
    let position = db.number("SELECT (pg_current_wal_insert_lsn() - '0/0')::bigint").await?;
    transaction.commit().await.map(|()| position)
}
