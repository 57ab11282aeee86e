//! A thin layer over SeaORM's connections, which behaves alike whatever the server's defaults.

use futures_util::StreamExt;
use sea_orm::{
    ConnectionTrait, DatabaseConnection, DatabaseExecutor, DatabaseTransaction, DbBackend, DbErr,
    IsolationLevel, QueryResult, SqliteTransactionMode, TransactionOptions, TransactionTrait,
    TryGetableMany, Value,
};

use super::search_path;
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

/// Runs `$call` on a pool or transaction. On a server, a lone statement gets a transaction of its
/// own. Then a pooler prepares and executes it on one connection, and it commits under `autocommit=0`.
macro_rules! run {
    ($db:expr, $on:ident => $call:expr) => {
        match $db {
            Db::Transaction($on) => $call.await,
            Db::Pool(pool) if !$db.is_embedded() => {
                let transaction = begin_on_server(pool, None).await?;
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
        self.begin_at(IsolationLevel::ReadCommitted).await
    }

    pub async fn begin_at(self, level: IsolationLevel) -> Result<DatabaseTransaction, DbErr> {
        let pool = match self {
            Self::Pool(pool) => pool,
            Self::Transaction(transaction) => return transaction.begin().await,
        };
        match self.backend() {
            DbBackend::Postgres => begin_on_server(pool, Some(level)).await,
            DbBackend::MySql => begin_on_mysql(pool, level).await,
            _ => {
                // A deferred transaction that reads first cannot wait for the write lock.
                let sqlite_transaction_mode = Some(SqliteTransactionMode::Immediate);
                pool.begin_with_options(TransactionOptions {
                    sqlite_transaction_mode,
                    ..Default::default()
                })
                .await
            }
        }
    }

    /// Opens a transaction for reading, in which every statement sees the same rows. Inside
    /// another, it is a savepoint, and sees what that one sees.
    pub async fn snapshot(self) -> Result<DatabaseTransaction, DbErr> {
        match self {
            Self::Pool(pool) if self.is_embedded() => pool.begin().await,
            _ => self.begin_at(IsolationLevel::RepeatableRead).await,
        }
    }

    /// On a server's pool, opens a transaction for several reads.
    pub async fn begin_reading(self) -> Result<Option<DatabaseTransaction>, DbErr> {
        match self {
            Self::Pool(pool) if !self.is_embedded() => begin_on_server(pool, None).await.map(Some),
            _ => Ok(None),
        }
    }

    /// Starts a statement.
    pub fn sql(self, text: impl Into<String>) -> Sql {
        Sql::new(self.backend(), text)
    }

    /// One statement for the rows of several queries, each of which may have a `LIMIT`.
    pub(crate) fn union_all(self, queries: &[String]) -> Sql {
        // Subqueries are slow on a server, and SQLite has no other way to limit a union's part.
        let opening = if self.is_embedded() { "SELECT * FROM (" } else { "(" };
        let parts: Vec<_> = queries.iter().map(|query| format!("{opening}{query})")).collect();
        self.sql(parts.join(" UNION ALL "))
    }

    /// A statement whose every `?` is a parameter.
    pub(crate) fn fixed(self, text: &str, values: Vec<Value>) -> Sql {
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

    /// On MySQL a query must start with `SELECT`, not `WITH`, to be free of `sql_select_limit`.
    pub async fn fetch(self, sql: Sql) -> Result<Vec<QueryResult>, DbErr> {
        run!(self, on => on.query_all_raw(sql.into()))
    }

    pub async fn fetch_as<T: TryGetableMany>(self, sql: Sql) -> Result<Vec<T>, DbErr> {
        self.fetch(sql).await?.iter().map(QueryResult::try_get_many_by_index).collect()
    }

    /// Hands over the rows of a query one by one, so that they need not fit in memory together.
    pub async fn for_each(
        self,
        sql: Sql,
        mut visit: impl FnMut(QueryResult) -> Result<(), DbErr> + Send,
    ) -> Result<(), DbErr> {
        let transaction = self.snapshot().await?;
        let mut rows = sea_orm::StreamTrait::stream_raw(&transaction, sql.into()).await?;
        while let Some(row) = rows.next().await {
            visit(row?)?;
        }
        drop(rows);
        transaction.commit().await
    }

    /// The one integer that a query returns; 0 for no row or NULL.
    pub async fn number(self, text: impl Into<String>) -> Result<u64, DbErr> {
        let rows: Vec<Option<i64>> = self.fetch_as(self.sql(text)).await?;
        Ok(rows.into_iter().flatten().next().unwrap_or(0).unsigned_abs())
    }

    /// Runs a `SELECT` over a whole table, which the server's limit on a statement's time is not
    /// meant for.
    pub async fn fetch_unhurried(self, select: Sql) -> Result<Vec<QueryResult>, DbErr> {
        match self.backend() {
            DbBackend::Postgres => {
                let transaction = self.begin().await?;
                let db = Db::from(&transaction);
                db.run("SET LOCAL statement_timeout = 0").await?;
                let rows = db.fetch(select).await;
                // Of a savepoint, only a rollback ends the setting.
                let ended = transaction.rollback().await;
                rows.and_then(|rows| ended.map(|()| rows))
            }
            _ => self.fetch(select.unhurried()).await,
        }
    }

    /// Counts rows, however long it takes. `rows` is a query from after its `FROM`.
    pub async fn count(self, rows: Sql) -> Result<u64, DbErr> {
        let counted = self.fetch_unhurried(rows.after("SELECT count(*) FROM ")).await?;
        counted.first().map_or(Ok(0), |row| row.try_get_by_index(0).map(i64::unsigned_abs))
    }

    /// Whether a row of `source` satisfies `condition`.
    pub async fn any(self, source: &str, condition: &str) -> Result<bool, DbErr> {
        let query = self.sql(format!("SELECT 1 FROM {source} WHERE {condition} LIMIT 1"));
        Ok(!self.fetch_unhurried(query).await?.is_empty())
    }

    /// Runs DDL or a setting, unprepared.
    pub async fn run(self, text: &str) -> Result<(), DbErr> {
        run!(self, on => on.execute_unprepared(text)).map(drop)
    }

    /// Like `run`, with no transaction of its own. The text has to give each name with its schema.
    pub(super) async fn run_bare(self, text: &str) -> Result<(), DbErr> {
        match self {
            Self::Pool(pool) => pool.execute_unprepared(text).await.map(drop),
            Self::Transaction(_) => self.run(text).await,
        }
    }
}

async fn begin_on_server(
    pool: &DatabaseConnection,
    level: Option<IsolationLevel>,
) -> Result<DatabaseTransaction, DbErr> {
    let transaction = pool.begin_with_config(level, None).await?;
    if let Some(statement) = search_path::statement(pool.get_database_backend()) {
        transaction.execute_unprepared(statement).await?;
    }
    Ok(transaction)
}

/// The level can only be set between transactions, and under `autocommit=0` a connection may come
/// from the pool in the middle of one.
async fn begin_on_mysql(
    pool: &DatabaseConnection,
    level: IsolationLevel,
) -> Result<DatabaseTransaction, DbErr> {
    let transaction = pool.begin().await?;
    let db = Db::from(&transaction);
    // With statement logging, MySQL refuses writes below REPEATABLE READ. At that level the first plain
    // read fixes what a transaction sees, so ours take their locks before it.
    let logs_statements = "SELECT CAST((@@log_bin AND @@binlog_format = 'STATEMENT') AS SIGNED)";
    let level = match db.number(logs_statements).await? {
        0 => level,
        _ => IsolationLevel::RepeatableRead,
    };
    // Sent as one, so that a pooler cannot change the connection between the two transactions.
    let level = format!("SET TRANSACTION ISOLATION LEVEL {level}");
    db.run(&format!("COMMIT AND NO CHAIN NO RELEASE; {level}; START TRANSACTION")).await?;
    Ok(transaction)
}
