//! The state lock.

use sea_orm::{DatabaseTransaction, DbErr, IsolationLevel, Value};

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

    /// Runs a statement that replaces or removes a wrapped key. SQLite would leave the old bytes in
    /// its file.
    pub(super) async fn overwrite(&self, statement: &str, values: Vec<Value>) -> Result<(), DbErr> {
        let db = self.db();
        // The setting belongs to the connection.
        let scrubs = db.is_embedded() && db.number("PRAGMA secure_delete").await? == 0;
        if scrubs {
            db.run("PRAGMA secure_delete = ON").await?;
        }
        let outcome = db.execute(statement, values).await;
        if scrubs {
            db.run("PRAGMA secure_delete = OFF").await?;
        }
        outcome.map(drop)
    }

    pub async fn commit(self) -> Result<(), DbErr> {
        self.0.commit().await
    }

    pub async fn rollback(self) -> Result<(), DbErr> {
        self.0.rollback().await
    }
}
