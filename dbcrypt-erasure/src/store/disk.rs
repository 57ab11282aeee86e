//! Gets new secrets onto the store's disk, and erased ones off it.

use std::time::Duration;

use dbcrypt_core::database::{Db, Flush};
use sea_orm::{ConnectionTrait, DbBackend, DbErr};

use super::{Store, in_transaction};
use crate::fault::Fault;

/// Up to this many secrets, an erasure writes their table anew. That holds the instances up for a moment.
const REWRITTEN_UP_TO: u64 = 100_000;
/// How long to wait before each further rewrite, while older transactions keep an erased secret's row.
const PAUSES_MS: [u64; 4] = [250, 500, 1000, 2000];

/// Has the transaction `db` reach the disk before anyone sees it, where a transaction can ask for that.
pub(super) async fn commit_durably(db: Db<'_>) -> Result<(), DbErr> {
    if db.backend() != DbBackend::Postgres {
        return Ok(());
    }
    db.run("SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'").await
}

impl Store {
    async fn run_bare(&self, statement: &str) -> Result<(), Fault> {
        self.attempt(|| self.0.execute_unprepared(statement)).await.map(drop)
    }

    /// These settings belong to a connection, and the pool has only one.
    pub(super) async fn prepare_to_write(&self) -> Result<(), Fault> {
        match self.db().is_embedded() {
            true => self.run_bare("PRAGMA secure_delete = ON; PRAGMA synchronous = EXTRA").await,
            false => Ok(()),
        }
    }

    /// Returns once every change is on disk. Only MySQL can show a change before that.
    pub async fn flush(&self) -> Result<(), Fault> {
        let (db, mut awaited) = (self.db(), None);
        while db.backend() == DbBackend::MySql {
            match self.attempt(|| db.durability().flush(db, awaited)).await? {
                Flush::Done => break,
                Flush::Impossible(why) => return Err(Fault::Unreachable(why.into())),
                Flush::Pending(position, _) => awaited = Some(position),
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Why a crash of the store's server can lose secrets, if it can.
    pub async fn hindrance(&self) -> Result<Option<&'static str>, Fault> {
        in_transaction!(self, db => db.durability().hindrance(db))
    }

    /// Clears the copies of erased secrets from the store's files. Returns a note if some may remain.
    pub async fn scrub(&self) -> Option<String> {
        let (rewrite, at_least) = match self.db().backend() {
            DbBackend::Postgres => ("VACUUM FULL dbcrypt_secrets", Some("VACUUM dbcrypt_secrets")),
            DbBackend::MySql => ("ALTER TABLE dbcrypt_secrets FORCE", None),
            _ => ("VACUUM", Some("PRAGMA wal_checkpoint(TRUNCATE)")),
        };
        let count = format!(
            "SELECT count(*) FROM (SELECT 1 AS one FROM dbcrypt_secrets LIMIT {}) some_rows",
            REWRITTEN_UP_TO + 1
        );
        let is_small = in_transaction!(self, db => db.number(&count))
            .is_ok_and(|rows| rows <= REWRITTEN_UP_TO);
        let is_rewritten = is_small && self.drop_old_rows(rewrite).await.unwrap_or(false);
        let is_tidied = match at_least {
            Some(statement) => self.run_bare(statement).await.is_ok(),
            None => true,
        };
        (!is_rewritten || !is_tidied).then(|| {
            format!("the erasure store's files may still hold a copy of the secret; to clear it, run this there once older transactions have ended: {rewrite}")
        })
    }

    /// Writes the table anew, and returns whether the rows that were replaced until now are gone.
    ///
    /// PostgreSQL copies those that an older transaction might see, even one of another database. It records how far
    /// back it has kept them in `relfrozenxid`.
    async fn drop_old_rows(&self, statement: &str) -> Result<bool, Fault> {
        if self.db().backend() != DbBackend::Postgres {
            return Ok(self.rewrite(statement).await.is_ok());
        }
        let next = "SELECT txid_snapshot_xmax(txid_current_snapshot()) % 4294967296";
        let now = in_transaction!(self, db => db.number(next))?;
        let is_past = format!(
            "SELECT count(*) FROM pg_class WHERE oid = 'dbcrypt_secrets'::regclass AND age(relfrozenxid) <= age('{now}'::xid)"
        );
        for pause in [0].into_iter().chain(PAUSES_MS) {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            if self.rewrite(statement).await.is_err() {
                break;
            }
            if in_transaction!(self, db => db.number(&is_past))? > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// While the statement waits for the table, every instance waits behind it. So it soon gives up.
    async fn rewrite(&self, statement: &str) -> Result<(), DbErr> {
        let (set, reset) = match self.db().backend() {
            DbBackend::Postgres => ("SET lock_timeout = '2s'", "RESET lock_timeout"),
            DbBackend::MySql => {
                ("SET SESSION lock_wait_timeout = 2", "SET SESSION lock_wait_timeout = DEFAULT")
            }
            _ => return self.0.execute_unprepared(statement).await.map(drop),
        };
        self.0.execute_unprepared(set).await?;
        let outcome = self.0.execute_unprepared(statement).await;
        self.0.execute_unprepared(reset).await.and(outcome).map(drop)
    }
}
