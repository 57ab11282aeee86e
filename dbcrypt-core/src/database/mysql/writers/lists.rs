//! Finds open transactions in the server's own lists.

use std::time::Duration;

use sea_orm::DbErr;

use crate::database::jobs::OpenTransaction;
use crate::database::{Db, Failure};

const INNODB: &str = "innodb ";
pub(super) const PREPARED: &str = "prepared";

pub(super) struct Transaction {
    pub open: OpenTransaction,
    /// Its connection's default database.
    pub database: Option<String>,
}

pub(super) fn is_from_innodb(open: &OpenTransaction) -> bool {
    open.id.starts_with(INNODB)
}

/// The server's transactions, or `None` without `PROCESS`.
pub(super) async fn in_innodb(db: Db<'_>) -> Result<Option<Vec<Transaction>>, DbErr> {
    type Row = (i64, i64, String, i64, Option<String>);
    // The list is a cache, which is filled again only after 100 ms without a reader. It is fresh if
    // it shows this very statement.
    for _ in 0..30 {
        let marker = crate::keys::unique_id().map_err(|error| DbErr::Custom(error.to_string()))?;
        let transaction = db.begin().await?;
        let inner = Db::from(&transaction);
        inner.run("START TRANSACTION WITH CONSISTENT SNAPSHOT").await?;
        let query = format!(
            "SELECT CAST((trx_query LIKE '%{marker}%') IS TRUE AS SIGNED), CAST(trx_mysql_thread_id AS SIGNED), CAST(trx_started AS CHAR), \
             CAST(trx_rows_modified + trx_lock_structs + trx_tables_locked AS SIGNED), p.db FROM information_schema.innodb_trx \
             LEFT JOIN information_schema.processlist p ON p.id = trx_mysql_thread_id"
        );
        let rows = inner.query::<Row>(&query, vec![]).await;
        transaction.commit().await?;
        match rows {
            Err(error) if Failure::of(db, &error) == Failure::Denied => return Ok(None),
            Err(error) => return Err(error),
            Ok(rows) if rows.iter().any(|row| row.0 != 0) => {
                // A transaction gets its ID only when it writes, so it is known by when it began.
                let listed = |(_, thread, began, writes, database): Row| Transaction {
                    open: OpenTransaction {
                        id: format!("{INNODB}{thread} {began}"),
                        name: format!("the transaction of connection {thread}"),
                        is_idle: writes == 0,
                    },
                    database,
                };
                let is_other = |row: &Row| row.0 == 0 && row.1 != 0;
                return Ok(Some(rows.into_iter().filter(is_other).map(listed).collect()));
            }
            // Two that ask at the same pace would keep the list stale for each other.
            Ok(_) => {
                let jitter = marker.bytes().map(u64::from).sum::<u64>() * 37 % 300;
                tokio::time::sleep(Duration::from_millis(105 + jitter)).await;
            }
        }
    }
    Ok(None)
}

/// The transactions that hold no lock on a table which could be listed. One that is prepared may
/// have lost its connection, and a table that is being created shows only once it is complete.
pub(super) async fn not_in_innodb(db: Db<'_>) -> Result<Vec<OpenTransaction>, DbErr> {
    let creating =
        "SELECT CAST(id AS SIGNED), CAST(CRC32(info) AS SIGNED) FROM information_schema.processlist
        WHERE UPPER(info) REGEXP 'CREATE[[:space:]]+(OR[[:space:]]+REPLACE[[:space:]]+)*TABLE'";
    let creator = |(thread, statement): (i64, i64)| OpenTransaction {
        id: format!("creator {thread} {statement}"),
        name: format!("the CREATE TABLE of connection {thread}"),
        is_idle: false,
    };
    let mut open: Vec<_> = db.query(creating, vec![]).await?.into_iter().map(creator).collect();
    if db.fetch(db.sql("XA RECOVER")).await.is_ok_and(|prepared| !prepared.is_empty()) {
        let name = "a prepared transaction (see XA RECOVER)".into();
        open.push(OpenTransaction { id: PREPARED.into(), name, is_idle: false });
    }
    Ok(open)
}
