//! A thin layer over SeaORM's connections for the SQL that dbcrypt writes itself.

use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseExecutor, DatabaseTransaction, DbBackend, DbErr,
    QueryResult, TransactionTrait, TryGetableMany, Value,
};

use super::statement::{Sql, quote};

/// A connection pool or an open transaction.
#[derive(Clone, Copy)]
pub enum Db<'a> {
    Pool(&'a DatabaseConnection),
    Transaction(&'a DatabaseTransaction),
}

impl<'a> From<&'a DatabaseConnection> for Db<'a> {
    fn from(pool: &'a DatabaseConnection) -> Self {
        Self::Pool(pool)
    }
}

impl<'a> From<&'a DatabaseTransaction> for Db<'a> {
    fn from(transaction: &'a DatabaseTransaction) -> Self {
        Self::Transaction(transaction)
    }
}

impl<'a> From<&'a DatabaseExecutor<'_>> for Db<'a> {
    fn from(executor: &'a DatabaseExecutor<'_>) -> Self {
        match executor {
            DatabaseExecutor::Connection(pool) => Self::Pool(pool),
            DatabaseExecutor::Transaction(transaction) => Self::Transaction(transaction),
            DatabaseExecutor::OwnedTransaction(transaction) => Self::Transaction(transaction),
        }
    }
}

/// Runs `$call` on a pool or transaction. Where a pooler may stand in between, a lone statement
/// gets a transaction, which keeps its preparation and its execution on one server connection.
macro_rules! run {
    ($db:expr, $on:ident => $call:expr) => {
        match $db {
            Db::Transaction($on) => $call.await,
            Db::Pool(pool) if $db.backend() == DbBackend::Postgres => {
                let transaction = pool.begin().await?;
                let $on = &transaction;
                let result = $call.await?;
                transaction.commit().await?;
                Ok(result)
            }
            Db::Pool($on) => $call.await,
        }
    };
}

impl Db<'_> {
    pub fn backend(self) -> DbBackend {
        match self {
            Self::Pool(pool) => pool.get_database_backend(),
            Self::Transaction(transaction) => transaction.get_database_backend(),
        }
    }

    /// Whether the whole database has one writer at a time, and cells have types of their own.
    pub fn is_embedded(self) -> bool {
        self.backend() == DbBackend::Sqlite
    }

    pub fn quote(self, name: &str) -> String {
        quote(self.backend(), name)
    }

    pub fn is_transaction(self) -> bool {
        matches!(self, Self::Transaction(_))
    }

    /// Opens a transaction that will write and that sees what others commit. Inside another, it
    /// is a savepoint.
    pub async fn begin(self) -> Result<DatabaseTransaction, DbErr> {
        self.begin_at(sea_orm::IsolationLevel::ReadCommitted).await
    }

    pub async fn begin_at(
        self,
        level: sea_orm::IsolationLevel,
    ) -> Result<DatabaseTransaction, DbErr> {
        match self {
            Self::Pool(pool) if self.is_embedded() => {
                // A deferred transaction that reads first cannot wait for the write lock.
                let sqlite_transaction_mode = Some(sea_orm::SqliteTransactionMode::Immediate);
                pool.begin_with_options(sea_orm::TransactionOptions {
                    sqlite_transaction_mode,
                    ..Default::default()
                })
                .await
            }
            Self::Pool(pool) => pool.begin_with_config(Some(level), None).await,
            Self::Transaction(transaction) => transaction.begin().await,
        }
    }

    /// Starts a statement.
    pub fn sql(self, text: impl Into<String>) -> Sql {
        Sql::new(self.backend(), text)
    }

    /// A statement whose every `?` is a parameter.
    fn fixed(self, text: &str, values: Vec<Value>) -> Sql {
        let mut parts = text.split('?');
        let mut sql = self.sql(parts.next().unwrap_or_default());
        for (part, value) in parts.zip(values) {
            sql.bind(value).push(part);
        }
        sql
    }

    /// Runs a statement with `?` parameters and returns the rows it matched.
    pub async fn execute(self, text: &str, values: Vec<Value>) -> Result<u64, DbErr> {
        self.apply(self.fixed(text, values)).await
    }

    /// Runs a query with `?` parameters.
    pub async fn query<T: TryGetableMany>(
        self,
        text: &str,
        values: Vec<Value>,
    ) -> Result<Vec<T>, DbErr> {
        self.fetch_as(self.fixed(text, values)).await
    }

    pub async fn apply(self, sql: Sql) -> Result<u64, DbErr> {
        Ok(run!(self, on => on.execute_raw(sql.into()))?.rows_affected())
    }

    pub async fn fetch(self, sql: Sql) -> Result<Vec<QueryResult>, DbErr> {
        run!(self, on => on.query_all_raw(sql.into()))
    }

    pub async fn fetch_as<T: TryGetableMany>(self, sql: Sql) -> Result<Vec<T>, DbErr> {
        self.fetch(sql).await?.iter().map(QueryResult::try_get_many_by_index).collect()
    }

    /// The one integer that a query returns; 0 for no row or NULL.
    pub async fn number(self, text: impl Into<String>) -> Result<u64, DbErr> {
        let rows: Vec<Option<i64>> = self.fetch_as(self.sql(text)).await?;
        Ok(rows.into_iter().flatten().next().unwrap_or(0).unsigned_abs())
    }

    /// Runs DDL or a setting, unprepared.
    pub async fn run(self, text: &str) -> Result<(), DbErr> {
        match self {
            Self::Pool(pool) => pool.execute_unprepared(text).await.map(drop),
            Self::Transaction(transaction) => transaction.execute_unprepared(text).await.map(drop),
        }
    }
}
