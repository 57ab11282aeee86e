//! The leases of running operations.
//!
//! They are rows of `dbcrypt_work`, so they need no new table and no new grant. An operation may
//! write for as long as its row is there. Expiry only lets another operation remove the row.
//!
//! They are not advisory locks, which belong to a session.

use std::time::Duration;

use futures_util::future::join;
use sea_orm::DbErr;
use tokio::sync::Notify;

use super::Lock;
use super::lease_files::{self, DatabaseFile};
use crate::database::Db;
use crate::{Error, KeyError};

/// The `job` of these rows. `share` is the ID, `lower_key` the claim, and `upper_key` the expiry.
pub const JOB: &str = "operations";
const WHERE_ID: &str = "WHERE job = 'operations' AND share = ?";

const DURATION: Duration = Duration::from_secs(12);
/// Often, since a second operation waits for one renewal before it calls this one alive.
const RENEWAL: Duration = Duration::from_secs(1);

/// The lease of an operation of this process.
#[derive(Clone)]
pub struct Lease {
    id: i64,
    file: Option<DatabaseFile>,
}

/// Any operation's lease, as it was read.
pub struct Running {
    pub id: i64,
    /// What the operation has said of itself.
    pub claim: String,
    pub expires_at: i64,
    /// In milliseconds. It is negative once the lease has expired.
    pub time_left: i64,
    stored_expiry: String,
}

fn file_id(id: i64) -> String {
    lease_files::id(&format!("operation-{id}"), DURATION)
}

async fn next_expiry(db: Db<'_>) -> Result<String, DbErr> {
    let now = db.number(format!("SELECT {}", db.state_tables().now())).await?;
    Ok((u128::from(now) + DURATION.as_millis()).to_string())
}

/// The program, machine and process, for a claim.
pub fn actor() -> String {
    super::this_process()
}

/// Every lease, expired or not.
pub async fn all(db: Db<'_>) -> Result<Vec<Running>, DbErr> {
    let query = format!(
        "SELECT share, lower_key, upper_key, {} FROM dbcrypt_work WHERE job = '{JOB}' ORDER BY share",
        db.state_tables().now()
    );
    let rows: Vec<(i64, Option<String>, Option<String>, i64)> = db.query(&query, vec![]).await?;
    let file = if rows.is_empty() { None } else { DatabaseFile::of(db).await? };
    let running = |(id, claim, expiry, now): (i64, Option<String>, Option<String>, i64)| {
        let stored_expiry = expiry.unwrap_or_default();
        let in_file = file.as_ref().and_then(|file| file.lease_end(&file_id(id)));
        let expires_at = stored_expiry.parse().ok().max(in_file).unwrap_or(0);
        let time_left = expires_at.saturating_sub(now);
        Running { id, claim: claim.unwrap_or_default(), expires_at, time_left, stored_expiry }
    };
    Ok(rows.into_iter().map(running).collect())
}

impl Running {
    /// Removes the lease, so that its operation stops at its next write.
    pub async fn end(&self, db: Db<'_>) -> Result<(), DbErr> {
        remove(db, self.id, None).await
    }

    /// The same, unless it has been renewed since it was read.
    pub async fn end_unless_renewed(&self, db: Db<'_>) -> Result<(), DbErr> {
        remove(db, self.id, Some(&self.stored_expiry)).await
    }
}

async fn remove(db: Db<'_>, id: i64, expiry: Option<&str>) -> Result<(), DbErr> {
    let transaction = db.begin().await?;
    let db = Db::from(&transaction);
    // A process that is frozen in the middle of a renewal holds the row's lock.
    if let Some(timeout) = db.rewriting().lock_timeout() {
        db.run(timeout).await?;
    }
    let unchanged = expiry.map_or("", |_| " AND COALESCE(upper_key, '') = ?");
    let delete = format!("DELETE FROM dbcrypt_work {WHERE_ID}{unchanged}");
    let values = [id.into()].into_iter().chain(expiry.map(Into::into)).collect();
    db.execute(&db.rewriting().impatient(&delete), values).await?;
    if let Some(file) = DatabaseFile::of(db).await? {
        file.remove_lease(&file_id(id));
    }
    transaction.commit().await
}

impl Lease {
    /// A lease that is not taken yet.
    pub async fn new(db: Db<'_>) -> Result<Self, Error> {
        let id = getrandom::u64().map_err(|_| KeyError::Random)?;
        Ok(Self { id: (id >> 1).cast_signed(), file: DatabaseFile::of(db).await? })
    }

    pub fn id(&self) -> i64 {
        self.id
    }

    /// Takes the lease or, if it is taken, replaces its claim.
    pub async fn take(&self, lock: &Lock, claim: &str) -> Result<(), DbErr> {
        let db = lock.db();
        let values = vec![claim.into(), next_expiry(db).await?.into(), self.id.into()];
        // An update of a row that is not there would lock a gap on MySQL.
        let statement = match self.is_held(db).await? {
            true => format!("UPDATE dbcrypt_work SET lower_key = ?, upper_key = ? {WHERE_ID}"),
            false => format!(
                "INSERT INTO dbcrypt_work (job, lower_key, upper_key, share) VALUES ('{JOB}', ?, ?, ?)"
            ),
        };
        db.execute(&statement, values).await.map(drop)
    }

    pub async fn is_held(&self, db: Db<'_>) -> Result<bool, DbErr> {
        let query = format!("SELECT share FROM dbcrypt_work {WHERE_ID}");
        Ok(!db.query::<i64>(&query, vec![self.id.into()]).await?.is_empty())
    }

    pub async fn release(&self, db: Db<'_>) -> Result<(), DbErr> {
        remove(db, self.id, None).await
    }

    /// Awaits `work`, and renews the lease meanwhile. A renewal is never cancelled, since that could
    /// cost the pool a connection.
    pub async fn renewed_during<T>(&self, db: Db<'_>, work: impl Future<Output = T>) -> T {
        // Nobody sees a lease in an open transaction. That one holds the state lock instead.
        if db.is_transaction() {
            return work.await;
        }
        let done = Notify::new();
        let work = async {
            let output = work.await;
            done.notify_one();
            output
        };
        let renewals = async {
            while tokio::time::timeout(RENEWAL, done.notified()).await.is_err() {
                if let Err(error) = self.renew(db).await {
                    tracing::debug!("the operation's lease was not renewed: {}", db.scrub(error));
                }
            }
        };
        join(work, renewals).await.0
    }

    async fn renew(&self, db: Db<'_>) -> Result<(), DbErr> {
        // On SQLite the operation itself may be holding the one write lock.
        if self
            .file
            .as_ref()
            .is_some_and(|file| file.extend_lease(&file_id(self.id), DURATION).is_ok())
        {
            return Ok(());
        }
        let update = format!("UPDATE dbcrypt_work SET upper_key = ? {WHERE_ID}");
        db.execute(&update, vec![next_expiry(db).await?.into(), self.id.into()]).await.map(drop)
    }
}
