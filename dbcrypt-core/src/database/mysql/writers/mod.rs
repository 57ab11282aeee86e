//! Open transactions on MySQL.
//!
//! No one source shows them all. The server's lists take the `PROCESS` grant, and do not say which
//! tables a transaction has used. Table locks say just that, and can hold others up.

mod lists;
mod locks;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, MySql, session};
use crate::database::jobs::{Open, OpenTransaction, Watch, Writers};
use crate::database::{Db, TableName};
use locks::Probe;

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
        let listed = watch.others.unwrap_or_default();
        let tables = |with_outlying: bool| {
            let others = listed.iter().filter(|table| with_outlying || !table.is_outlying);
            let encrypted = watch.encrypted.iter().map(|table| &table.name);
            let mut tables: Vec<_> = encrypted.chain(others.map(|table| &table.name)).collect();
            tables.sort();
            tables.dedup();
            tables
        };
        let (is_proof, own) = (watch.others.is_some(), tables(false));
        let mut probe = Probe { db, earlier, attempt, open: Vec::new(), is_denied: false };
        let mut others = if is_proof { lists::not_in_innodb(db).await? } else { Vec::new() };
        let mut transactions = if is_proof { lists::in_innodb(db).await? } else { None };
        // A connection to another database may have read ours, and only the locks can tell.
        let is_near = |listed: &lists::Transaction| {
            own.iter().any(|table| table.schema.is_some() && table.schema == listed.database)
        };
        if is_proof && !transactions.as_ref().is_some_and(|all| all.iter().all(is_near)) {
            probe.readers(&own).await?;
        }
        probe.writers(&tables(true)).await?;

        let was_listed = earlier.unwrap_or_default().iter().any(lists::is_from_innodb);
        let needs_list = probe.is_denied || was_listed;
        if needs_list && transactions.is_none() {
            transactions = lists::in_innodb(db).await?;
        }
        if needs_list && transactions.is_none() {
            return Ok(Open::Unknown(BLIND));
        }
        let matters = |listed: &lists::Transaction| {
            (is_proof || !listed.open.is_idle)
                && (probe.is_denied || earlier.is_some() || is_near(listed))
        };
        others.extend(transactions.into_iter().flatten().filter(matters).map(|listed| listed.open));
        // A transaction leaves its connection when it is prepared.
        others.retain(|other| other.id == lists::PREPARED || probe.was_open(&other.id));
        Ok(Open::These([others, probe.open].concat()))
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
