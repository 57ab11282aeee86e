//! Finds open transactions by their metadata locks.
//!
//! A transaction holds a table's lock from its first use of the table, even while it waits for a
//! row. So once `LOCK TABLES ... READ` has been granted, for however short a time, every earlier
//! writer has ended. `WRITE` shows the same of readers.

use sea_orm::DbErr;

use super::{BACKEND, session};
use crate::database::jobs::OpenTransaction;
use crate::database::mysql::queueing;
use crate::database::mysql::server::is_mariadb;
use crate::database::{Db, Failure, TableName};

const TABLES_PER_LOCK: usize = 50;
/// After this many attempts, wait in the queue for a busy table's lock, so that new writers cannot
/// overtake.
const INSIST_EVERY: u32 = 4;
/// The same for readers. These attempts take no time, so this is about three seconds.
const INSIST_ON_READERS_EVERY: u32 = 20;
/// Before this attempt, a wait in the queue is brief. From then on it lasts a second, which a table may need whose
/// transactions overlap.
const INSIST_LONGER_FROM: u32 = 20;

#[derive(Clone, Copy, PartialEq)]
enum Wait {
    No,
    Briefly,
    Second,
}

/// One look at the locks.
pub(super) struct Probe<'a> {
    pub db: Db<'a>,
    pub earlier: Option<&'a [OpenTransaction]>,
    pub attempt: u32,
    pub open: Vec<OpenTransaction>,
    /// Whether this role may not lock one of the tables.
    pub is_denied: bool,
}

impl Probe<'_> {
    pub fn was_open(&self, id: &str) -> bool {
        self.earlier.is_none_or(|earlier| earlier.iter().any(|known| known.id == id))
    }

    /// How long to wait for a `WRITE` lock, which holds up the table's other users meanwhile.
    fn insisting(&self) -> Wait {
        if self.attempt < INSIST_LONGER_FROM { Wait::Briefly } else { Wait::Second }
    }

    /// Returns whether the lock is held by another.
    async fn is_busy(&mut self, table: &TableName, mode: &str, wait: Wait) -> Result<bool, DbErr> {
        let failure = lock(self.db, &[table], mode, wait).await?;
        self.is_denied |= failure == Some(Failure::Denied);
        // If it is missing, then dropping or renaming it has waited for its users.
        Ok(failure == Some(Failure::Locked))
    }

    pub async fn writers(&mut self, tables: &[&TableName]) -> Result<(), DbErr> {
        let id = |table: &TableName| format!("writer of {}", table.quoted(BACKEND));
        // A reader may have become a writer.
        let was_used =
            |table: &&TableName| self.was_open(&id(table)) || self.was_open(&reader_id(table));
        let tables: Vec<_> = tables.iter().copied().filter(was_used).collect();
        let mut has_waited = false;
        for tables in tables.chunks(TABLES_PER_LOCK) {
            if tables.len() > 1 && lock(self.db, tables, "READ", Wait::No).await?.is_none() {
                continue;
            }
            for table in tables {
                // Only the first busy table is waited for, which keeps a call short.
                let waits = self.attempt > 0 && !has_waited && self.was_open(&id(table));
                let (mode, wait) = match (waits, self.attempt.is_multiple_of(INSIST_EVERY)) {
                    (false, _) => ("READ", Wait::No),
                    (true, false) => ("READ", Wait::Second),
                    (true, true) => ("WRITE", self.insisting()),
                };
                if self.is_busy(table, mode, wait).await? {
                    let name = format!("a transaction that writes {table}");
                    self.open.push(OpenTransaction { id: id(table), name, is_idle: false });
                    has_waited |= waits;
                }
            }
        }
        Ok(())
    }

    /// Waiting for a `WRITE` lock holds up the table's other users, so it is done seldom. MariaDB can
    /// try without waiting, and Oracle's MySQL cannot.
    pub async fn readers(&mut self, tables: &[&TableName]) -> Result<(), DbErr> {
        let tables: Vec<_> =
            tables.iter().copied().filter(|table| self.was_open(&reader_id(table))).collect();
        let can_try = is_mariadb(self.db).await?;
        let turn = if can_try { INSIST_ON_READERS_EVERY / 2 } else { 0 };
        let mut insists = self.attempt % INSIST_ON_READERS_EVERY == turn;
        let mut first_busy = None;
        for tables in tables.chunks(TABLES_PER_LOCK) {
            if can_try
                && tables.len() > 1
                && lock(self.db, tables, "WRITE", Wait::No).await?.is_none()
            {
                continue;
            }
            for table in tables {
                let wait = if insists { self.insisting() } else { Wait::No };
                if !(can_try || insists) || self.is_busy(table, "WRITE", wait).await? {
                    // A table that was not tried stays on the list, under the name of one that was.
                    let named = if can_try { table } else { *first_busy.get_or_insert(table) };
                    let name = format!("a transaction that has read {named}");
                    self.open.push(OpenTransaction { id: reader_id(table), name, is_idle: true });
                    insists = false;
                }
            }
        }
        Ok(())
    }
}

fn reader_id(table: &TableName) -> String {
    format!("reader of {}", table.quoted(BACKEND))
}

/// Takes the locks and lets them go. Returns why they were not granted, if they were not.
async fn lock(
    db: Db<'_>,
    tables: &[&TableName],
    mode: &str,
    wait: Wait,
) -> Result<Option<Failure>, DbErr> {
    let locks: Vec<_> =
        tables.iter().map(|table| format!("{} {mode}", table.quoted(BACKEND))).collect();
    let transaction = db.begin().await?;
    let inner = Db::from(&transaction);
    let outcome = session::restoring(inner, async {
        // Oracle's MySQL waits a second at least, and under `STRICT_ALL_TABLES` less is an error.
        let seconds = format!("1 /*M! , lock_wait_timeout = {} */", u8::from(wait != Wait::No));
        inner
            .run(&format!("SET innodb_lock_wait_timeout = 1, lock_wait_timeout = {seconds}"))
            .await?;
        // Sent as one, so that a future which is dropped in between leaves nothing locked.
        let statement = format!("LOCK TABLES {}; UNLOCK TABLES", locks.join(", "));
        match wait {
            Wait::Briefly => queueing::run_briefly(db, inner, &statement).await,
            Wait::No | Wait::Second => inner.run(&statement).await,
        }
    })
    .await;
    transaction.commit().await?;
    match outcome.map_err(|error| (Failure::of(db, &error), error)) {
        Ok(()) => Ok(None),
        Err((failure @ (Failure::Locked | Failure::Denied | Failure::Missing), _)) => {
            Ok(Some(failure))
        }
        // The connection has just committed, so only the statement was interrupted.
        Err((Failure::Disconnected, _)) if wait == Wait::Briefly => Ok(Some(Failure::Locked)),
        Err((_, error)) => Err(error),
    }
}
