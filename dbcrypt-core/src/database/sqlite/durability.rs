//! Getting commits onto the disk. Syncing a file takes every earlier write to it along, whichever
//! connection made it.
//!
//! SQLite has to do the syncing: closing a descriptor of our own would drop its locks on the file.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Sqlite;
use crate::database::failure::is_read_only;
use crate::database::jobs::{Durability, Flush};
use crate::database::{Db, Failure};

#[async_trait]
impl Durability for Sqlite {
    async fn flush(&self, db: Db<'_>, _: Option<u64>) -> Result<Flush, DbErr> {
        for name in super::server::files(db).await? {
            // The transaction only keeps the statements on one connection.
            let transaction = db.snapshot().await?;
            let outcome = sync((&transaction).into(), &db.quote(&name)).await;
            transaction.rollback().await?;
            match outcome {
                Ok(true) => {}
                Err(error) if is_read_only(&error) && name != "main" => {}
                Err(error) if is_read_only(&error) => {
                    return Ok(Flush::Impossible(
                        "this connection is read-only; use one that may write",
                    ));
                }
                Err(error) if Failure::of(db, &error) != Failure::Locked => return Err(error),
                _ => {
                    return Ok(Flush::Pending(0, "end the transactions that are open on the file"));
                }
            }
        }
        Ok(Flush::Done)
    }
}

/// Syncs one file, and returns whether all of it is on disk. `synchronous` can only be set between
/// transactions, so each step ends one and begins the next.
async fn sync(db: Db<'_>, file: &str) -> Result<bool, DbErr> {
    const OFF: u64 = 0;
    let former = db.number(format!("PRAGMA {file}.synchronous")).await?;
    db.run(&format!("COMMIT; PRAGMA {file}.synchronous = EXTRA; BEGIN")).await?;
    let outcome = async {
        // Store a number of the file's header again. The read lock keeps it from changing in between.
        let version: Option<i64> =
            db.query(&format!("PRAGMA {file}.user_version"), vec![]).await?.pop();
        let store = format!("PRAGMA {file}.user_version = {}", version.unwrap_or(0));
        db.run(&format!("{store}; COMMIT; BEGIN")).await?;
        // Under `OFF`, earlier checkpoints have emptied the log without syncing the main file.
        if former == OFF { super::writers::checkpoint(db, file).await } else { Ok(true) }
    }
    .await;
    db.run(&format!("ROLLBACK; PRAGMA {file}.synchronous = {former}; BEGIN")).await?;
    outcome
}
