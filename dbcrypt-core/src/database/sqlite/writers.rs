//! Open transactions on SQLite. A file has one writer at a time, and a reader whose snapshot is out
//! of date can never become it. But such a reader can write to another file that is attached.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Sqlite;
use crate::database::failure::is_read_only;
use crate::database::jobs::{Open, OpenTransaction, Watch, Writers};
use crate::database::{Db, Failure};

#[async_trait]
impl Writers for Sqlite {
    async fn open(
        &self,
        db: Db<'_>,
        watch: Watch<'_>,
        _: Option<&[OpenTransaction]>,
        _: u32,
    ) -> Result<Open, DbErr> {
        let open = |name: &str, is_idle| {
            Ok(Open::These(vec![OpenTransaction { id: String::new(), name: name.into(), is_idle }]))
        };
        let files = super::server::files(db).await?;
        // Readers come first, since one may turn into a writer.
        for file in files.iter().filter(|_| watch.others.is_some() && files.len() > 1) {
            let transaction = db.snapshot().await?;
            let outcome = checkpoint((&transaction).into(), &db.quote(file)).await;
            transaction.rollback().await?;
            if !outcome.or_else(|error| if is_read_only(&error) { Ok(true) } else { Err(error) })? {
                return open(&format!("a transaction that has read the database {file}"), true);
            }
        }
        match async { db.begin().await?.commit().await }.await {
            Err(error) if Failure::of(db, &error) == Failure::Locked => {
                open("the transaction that holds the file's write lock", false)
            }
            outcome => outcome.map(|()| Open::These(Vec::new())),
        }
    }
}

/// Copies the write-ahead log into its file. Returns whether all of it was copied, which a reader
/// with an older snapshot prevents. `db` is a transaction that has not read yet.
pub(super) async fn checkpoint(db: Db<'_>, file: &str) -> Result<bool, DbErr> {
    let query = db.sql(format!("PRAGMA {file}.wal_checkpoint(PASSIVE)"));
    let outcome: Vec<(i64, i64, i64)> = db.fetch_as(query).await?;
    Ok(outcome.iter().all(|(is_busy, pages, copied)| *is_busy == 0 && pages == copied))
}
