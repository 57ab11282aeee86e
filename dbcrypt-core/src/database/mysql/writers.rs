//! Open transactions on MySQL.
//!
//! A transaction holds a table's metadata lock from its first attempt to write there, even while it
//! waits for a row. So once `LOCK TABLES` has been granted, for however short a time, every earlier
//! writer has ended. A snapshot alone copies nothing: `INSERT ... SELECT` reads the latest rows.

use std::time::Duration;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, MySql, session};
use crate::database::jobs::{Open, OpenTransaction, Watch, Writers};
use crate::database::{Db, Failure, TableName};

const TABLES_PER_LOCK: usize = 50;
/// After this many attempts, wait in the queue for a busy table's lock, so that new writers cannot
/// overtake.
const INSIST_EVERY: u32 = 4;
/// The prefix of an InnoDB transaction's ID. A table's ID starts with a backtick instead.
const INNODB: &str = "innodb ";
const PREPARED: &str = "prepared";
const BLIND: &str =
    "this role cannot see open transactions; grant it LOCK TABLES on the tables, or PROCESS";

#[async_trait]
impl Writers for MySql {
    async fn open(
        &self,
        db: Db<'_>,
        watch: Watch<'_>,
        earlier: Option<&[OpenTransaction]>,
        attempt: u32,
    ) -> Result<Open, DbErr> {
        // `LOCK TABLES` would commit it.
        if db.is_transaction() {
            return Ok(Open::Unknown("open transactions cannot be waited for inside another"));
        }
        let was_open =
            |id: &str| earlier.is_none_or(|earlier| earlier.iter().any(|known| known.id == id));
        let mut tables: Vec<_> = watch
            .encrypted
            .iter()
            .map(|table| &table.name)
            .chain(watch.others.unwrap_or_default())
            .collect();
        tables.sort();
        tables.dedup();
        tables.retain(|table| was_open(&table.quoted(BACKEND)));

        let (mut open, mut needs_innodb) = (
            Vec::new(),
            earlier.unwrap_or_default().iter().any(|known| known.id.starts_with(INNODB)),
        );
        for tables in tables.chunks(TABLES_PER_LOCK) {
            if tables.len() > 1 && lock(db, tables, "READ", 0).await?.is_none() {
                continue;
            }
            for table in tables {
                // Only the first busy table is waited for, which keeps a call short.
                let seconds = u32::from(attempt > 0 && open.is_empty());
                let mode = if seconds > 0 && attempt.is_multiple_of(INSIST_EVERY) {
                    "WRITE"
                } else {
                    "READ"
                };
                match lock(db, &[table], mode, seconds).await? {
                    // Dropping or renaming it has waited for its writers.
                    None | Some(Failure::Missing) => {}
                    Some(Failure::Denied) => needs_innodb = true,
                    Some(_) => open.push(OpenTransaction {
                        id: table.quoted(BACKEND),
                        name: format!("a transaction that writes {table}"),
                        is_idle: false,
                    }),
                }
            }
        }
        if needs_innodb {
            let Some(listed) = innodb_transactions(db).await? else {
                return Ok(Open::Unknown(BLIND));
            };
            open.extend(listed.into_iter().filter(|listed| was_open(&listed.id)));
        }
        // A prepared transaction may have lost its connection, and then it holds no metadata lock.
        if watch.others.is_some()
            && db.fetch(db.sql("XA RECOVER")).await.is_ok_and(|prepared| !prepared.is_empty())
        {
            open.push(OpenTransaction {
                id: PREPARED.into(),
                name: "a prepared transaction (see XA RECOVER)".into(),
                is_idle: false,
            });
        }
        Ok(Open::These(open))
    }

    /// No node can see another's transactions, and `LOCK TABLES` is local. DDL runs on every node,
    /// and aborts whatever holds the table there, so this sets the comment that the table has.
    async fn abort_across_cluster(&self, db: Db<'_>, table: &TableName) -> Result<(), DbErr> {
        let query = "SELECT table_comment FROM information_schema.tables WHERE table_schema = ? AND table_name = ? AND engine = 'InnoDB'";
        let comments: Vec<String> =
            db.query(query, vec![table.schema.clone().into(), table.table.as_str().into()]).await?;
        let Some(comment) =
            comments.first().map(|comment| comment.replace('\\', r"\\").replace('\'', "''"))
        else {
            return Ok(());
        };
        let alter = format!(
            "ALTER TABLE {} COMMENT = '{comment}', ALGORITHM = INSTANT",
            table.quoted(BACKEND)
        );
        db.altering().run(db, &[session::STRICT.into(), alter]).await
    }
}

/// Takes the locks and lets them go. Returns why they were not granted, if they were not.
async fn lock(
    db: Db<'_>,
    tables: &[&TableName],
    mode: &str,
    seconds: u32,
) -> Result<Option<Failure>, DbErr> {
    let locks: Vec<_> =
        tables.iter().map(|table| format!("{} {mode}", table.quoted(BACKEND))).collect();
    let transaction = db.begin().await?;
    let inner = Db::from(&transaction);
    let outcome = session::restoring(inner, async {
        // Oracle's MySQL waits a second at least, and under `STRICT_ALL_TABLES` less is an error.
        let wait = format!("{} /*M! , lock_wait_timeout = {seconds} */", seconds.max(1));
        inner.run(&format!("SET innodb_lock_wait_timeout = 1, lock_wait_timeout = {wait}")).await?;
        // Sent as one, so that a future which is dropped in between leaves nothing locked.
        inner.run(&format!("LOCK TABLES {}; UNLOCK TABLES", locks.join(", "))).await
    })
    .await;
    transaction.commit().await?;
    match outcome.map_err(|error| (Failure::of(db, &error), error)) {
        Ok(()) => Ok(None),
        Err((failure @ (Failure::Locked | Failure::Denied | Failure::Missing), _)) => {
            Ok(Some(failure))
        }
        Err((_, error)) => Err(error),
    }
}

/// The server's transactions that have written or wait for a lock, or `None` without `PROCESS`.
async fn innodb_transactions(db: Db<'_>) -> Result<Option<Vec<OpenTransaction>>, DbErr> {
    // The list is a cache, which is filled again only after 100 ms without a reader. It is fresh if
    // it shows this very statement.
    for _ in 0..30 {
        let marker = crate::keys::unique_id().map_err(|error| DbErr::Custom(error.to_string()))?;
        let transaction = db.begin().await?;
        let inner = Db::from(&transaction);
        inner.run("START TRANSACTION WITH CONSISTENT SNAPSHOT").await?;
        let query = format!(
            "SELECT CAST((trx_query LIKE '%{marker}%') IS TRUE AS SIGNED), CAST(trx_id AS CHAR), CAST(trx_mysql_thread_id AS SIGNED) \
             FROM information_schema.innodb_trx WHERE trx_mysql_thread_id = CONNECTION_ID() OR trx_rows_modified > 0 OR trx_lock_structs > 0 OR trx_tables_locked > 0"
        );
        let rows = inner.query::<(i64, String, i64)>(&query, vec![]).await;
        transaction.commit().await?;
        match rows {
            Err(error) if Failure::of(db, &error) == Failure::Denied => return Ok(None),
            Err(error) => return Err(error),
            Ok(rows) if rows.iter().any(|row| row.0 != 0) => {
                let others = rows.into_iter().filter(|row| row.0 == 0);
                let open = |(_, id, thread)| OpenTransaction {
                    id: format!("{INNODB}{id}"),
                    name: format!("the transaction of connection {thread}"),
                    is_idle: false,
                };
                return Ok(Some(others.map(open).collect()));
            }
            Ok(_) => tokio::time::sleep(Duration::from_millis(110)).await,
        }
    }
    Ok(None)
}
