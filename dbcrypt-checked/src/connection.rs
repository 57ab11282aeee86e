//! The connection, and SeaORM's traits for it.

use std::fmt::{self, Debug, Display};
use std::pin::Pin;
use std::sync::Arc;

use async_trait::async_trait;
use sea_orm::{
    AccessMode, ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbBackend, DbErr,
    ExecResult, IsolationLevel, QueryResult, Statement, StreamTrait, TransactionError,
    TransactionOptions, TransactionSession, TransactionTrait, Value,
};

use crate::cache::Cache;

/// Wraps a connection, so that it refuses the statements that encryption would make wrong.
///
/// Those store something other than ciphertext in an encrypted column, or sort, group, compare, join or
/// compute on one. The error names the column and what to write instead, and
/// [`StatementError::from_db_err`](dbcrypt_core::StatementError::from_db_err) gives its cause.
pub fn checked(db: DatabaseConnection) -> Checked {
    Checked { plain: db, cache: Arc::default() }
}

/// A connection from [`checked`], or a transaction of one. SeaORM takes it wherever it takes its own.
#[derive(Clone)]
pub struct Checked<C = DatabaseConnection> {
    plain: C,
    cache: Arc<Cache>,
}

type Transaction = Checked<DatabaseTransaction>;
type Boxed<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

impl<C> Checked<C> {
    /// The connection without the checks: for `init`, migrations, and a statement that is meant as it is.
    pub fn plain(&self) -> &C {
        &self.plain
    }
}

impl<C: Debug> Debug for Checked<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Checked").field(&self.plain).finish()
    }
}

impl Transaction {
    /// Commits the transaction, or releases the savepoint.
    pub async fn commit(self) -> Result<(), DbErr> {
        self.plain.commit().await
    }

    /// Rolls it back, as dropping it does.
    pub async fn rollback(self) -> Result<(), DbErr> {
        self.plain.rollback().await
    }

    /// Commits if the work has succeeded, and rolls back if not.
    async fn end<T, E>(self, outcome: Result<T, E>) -> Result<T, TransactionError<E>> {
        let ended = if outcome.is_ok() { self.commit().await } else { self.rollback().await };
        ended.map_err(TransactionError::Connection)?;
        outcome.map_err(TransactionError::Transaction)
    }
}

#[async_trait]
impl TransactionSession for Transaction {
    async fn commit(self) -> Result<(), DbErr> {
        Self::commit(self).await
    }

    async fn rollback(self) -> Result<(), DbErr> {
        Self::rollback(self).await
    }
}

fn parameters(statement: &Statement) -> &[Value] {
    statement.values.as_ref().map_or(&[], |values| &values.0)
}

macro_rules! connection {
    ($($plain:ty),+) => {$(
        impl Checked<$plain> {
            /// The kind of database.
            pub fn get_database_backend(&self) -> DbBackend {
                ConnectionTrait::get_database_backend(&self.plain)
            }

            /// Runs an async closure in a transaction, as SeaORM's method of this name does.
            pub async fn transaction_async<T, E>(
                &self,
                work: impl AsyncFnOnce(&Checked<DatabaseTransaction>) -> Result<T, E>,
            ) -> Result<T, TransactionError<E>> {
                let transaction = self.begin().await.map_err(TransactionError::Connection)?;
                let outcome = work(&transaction).await;
                transaction.end(outcome).await
            }

            async fn check(&self, sql: &str, parameters: &[Value]) -> Result<(), DbErr> {
                // A mock's statements hold plaintext, and a query of ours would take its next result.
                match self.plain.is_mock_connection() {
                    true => Ok(()),
                    false => self.cache.check((&self.plain).into(), sql, parameters).await,
                }
            }
        }

        #[async_trait]
        impl ConnectionTrait for Checked<$plain> {
            fn get_database_backend(&self) -> DbBackend {
                self.get_database_backend()
            }

            async fn execute_raw(&self, statement: Statement) -> Result<ExecResult, DbErr> {
                self.check(&statement.sql, parameters(&statement)).await?;
                self.plain.execute_raw(statement).await
            }

            async fn execute_unprepared(&self, sql: &str) -> Result<ExecResult, DbErr> {
                self.check(sql, &[]).await?;
                self.plain.execute_unprepared(sql).await
            }

            async fn query_one_raw(&self, statement: Statement) -> Result<Option<QueryResult>, DbErr> {
                self.check(&statement.sql, parameters(&statement)).await?;
                self.plain.query_one_raw(statement).await
            }

            async fn query_all_raw(&self, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
                self.check(&statement.sql, parameters(&statement)).await?;
                self.plain.query_all_raw(statement).await
            }

            fn support_returning(&self) -> bool {
                self.plain.support_returning()
            }

            fn is_mock_connection(&self) -> bool {
                self.plain.is_mock_connection()
            }
        }

        impl StreamTrait for Checked<$plain> {
            type Stream<'a> = <$plain as StreamTrait>::Stream<'a>;

            fn get_database_backend(&self) -> DbBackend {
                self.get_database_backend()
            }

            fn stream_raw(&self, statement: Statement) -> Boxed<'_, Result<Self::Stream<'_>, DbErr>> {
                Box::pin(async move {
                    self.check(&statement.sql, parameters(&statement)).await?;
                    self.plain.stream_raw(statement).await
                })
            }
        }

        #[async_trait]
        impl TransactionTrait for Checked<$plain> {
            type Transaction = Transaction;

            async fn begin(&self) -> Result<Transaction, DbErr> {
                self.begin_with_options(TransactionOptions::default()).await
            }

            async fn begin_with_config(
                &self,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<Transaction, DbErr> {
                self.begin_with_options(TransactionOptions { isolation_level, access_mode, ..Default::default() }).await
            }

            async fn begin_with_options(&self, options: TransactionOptions) -> Result<Transaction, DbErr> {
                Ok(Checked { plain: self.plain.begin_with_options(options).await?, cache: self.cache.clone() })
            }

            async fn transaction<F, T, E>(&self, work: F) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Transaction) -> Boxed<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                self.transaction_with_config(work, None, None).await
            }

            async fn transaction_with_config<F, T, E>(
                &self,
                work: F,
                isolation_level: Option<IsolationLevel>,
                access_mode: Option<AccessMode>,
            ) -> Result<T, TransactionError<E>>
            where
                F: for<'c> FnOnce(&'c Transaction) -> Boxed<'c, Result<T, E>> + Send,
                T: Send,
                E: Display + Debug + Send,
            {
                let begun = self.begin_with_config(isolation_level, access_mode).await;
                let transaction = begun.map_err(TransactionError::Connection)?;
                let outcome = work(&transaction).await;
                transaction.end(outcome).await
            }
        }
    )+};
}

connection!(DatabaseConnection, DatabaseTransaction);
