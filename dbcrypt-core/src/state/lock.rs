//! The state lock.

use sea_orm::{DatabaseTransaction, DbErr, IsolationLevel};

use crate::database::Db;

/// A transaction that is alone in changing the keys, the catalog and the list of leases.
///
/// Each function that makes such a change takes a `Lock`, and only this file makes one.
pub struct Lock(DatabaseTransaction);

pub async fn lock(db: Db<'_>) -> Result<Lock, DbErr> {
    lock_at(db, IsolationLevel::ReadCommitted).await
}

pub async fn lock_at(db: Db<'_>, level: IsolationLevel) -> Result<Lock, DbErr> {
    let transaction = db.begin_at(level).await?;
    // PostgreSQL takes its snapshot before it waits for a row's lock, but after it waits for a
    // table's. So a transaction that keeps its snapshot has to lock the table.
    let table_lock = db
        .rewriting()
        .exclude_writers("dbcrypt_schema")
        .filter(|_| level == IsolationLevel::RepeatableRead);
    for statement in
        table_lock.as_deref().map_or(db.state_tables().lock().into(), |lock| vec![lock])
    {
        Db::from(&transaction).run(statement).await?;
    }
    Ok(Lock(transaction))
}

impl Lock {
    pub fn db(&self) -> Db<'_> {
        Db::from(&self.0)
    }

    /// For SeaORM's own queries.
    pub fn transaction(&self) -> &DatabaseTransaction {
        &self.0
    }

    pub async fn commit(self) -> Result<(), DbErr> {
        self.0.commit().await
    }

    pub async fn rollback(self) -> Result<(), DbErr> {
        self.0.rollback().await
    }
}
