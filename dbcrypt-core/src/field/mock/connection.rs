//! The mock connection, and its rows.

use std::sync::Arc;

use sea_orm::{
    ColIdx, DatabaseConnection, DatabaseConnectionType, DbBackend, DbErr, ExecResult, MockDatabase,
    MockDatabaseConnection, MockDatabaseTrait, QueryResult, RuntimeErr, Statement, Transaction,
    Value,
};

use super::{END, MOCKS};
use crate::StatementError;

/// Stands in for `MockDatabase::into_connection`. Results hold plain models, the transaction log is
/// what it would be without encryption, and no key is needed.
///
/// It applies to the thread that calls it, until the connection is dropped. A write to a real
/// database from that thread fails meanwhile, with [`StatementError::MockInUse`].
pub fn mock(database: MockDatabase) -> DatabaseConnection {
    let alive = MOCKS.with_borrow(|mocks| mocks.upgrade()).unwrap_or_default();
    MOCKS.set(Arc::downgrade(&alive));
    let connection = MockDatabaseConnection::new(Unwrapping { database, _alive: alive });
    DatabaseConnectionType::MockDatabaseConnection(Arc::new(connection)).into()
}

/// A cell of a row that a mock has given.
pub(in crate::field) fn cell(row: &QueryResult, index: impl ColIdx) -> Option<Value> {
    let mut cells = row.try_as_mock_row()?.clone().into_column_value_tuples();
    let cell = match index.as_usize() {
        Some(position) => cells.nth(*position),
        None => cells.find(|(name, _)| Some(&**name) == index.as_str()),
    };
    cell.filter(|_| super::is_in_use()).map(|(_, value)| value)
}

#[derive(Debug)]
struct Unwrapping {
    database: MockDatabase,
    _alive: Arc<()>,
}

/// Fails where a real database would, for a filter that cannot work.
fn unwrapped(mut statement: Statement) -> Result<Statement, DbErr> {
    let (start, end) = (format!("{}(", StatementError::MockInUse.name()), format!(", {END})"));
    statement.sql = statement.sql.replace(&start, "").replace(&end, "");
    match StatementError::named_in(&statement.sql) {
        Some(cause) => Err(DbErr::Query(RuntimeErr::Internal(format!("{cause:?}")))),
        None => Ok(statement),
    }
}

impl MockDatabaseTrait for Unwrapping {
    fn execute(&mut self, counter: usize, statement: Statement) -> Result<ExecResult, DbErr> {
        self.database.execute(counter, unwrapped(statement)?)
    }

    fn query(&mut self, counter: usize, statement: Statement) -> Result<Vec<QueryResult>, DbErr> {
        self.database.query(counter, unwrapped(statement)?)
    }

    fn begin(&mut self) {
        self.database.begin();
    }

    fn commit(&mut self) {
        self.database.commit();
    }

    fn rollback(&mut self) {
        self.database.rollback();
    }

    fn drain_transaction_log(&mut self) -> Vec<Transaction> {
        self.database.drain_transaction_log()
    }

    fn get_database_backend(&self) -> DbBackend {
        self.database.get_database_backend()
    }

    fn ping(&self) -> Result<(), DbErr> {
        self.database.ping()
    }
}
