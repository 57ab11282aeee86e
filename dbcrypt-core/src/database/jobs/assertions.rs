//! Conditions that go into the application's own statements. Each is false, or fails the statement.

use sea_orm::sea_query::Expr;

use crate::cipher::format::Storage;
use crate::{ColumnName, StatementError};

/// The alias of each table in a subquery that dbcrypt adds, by which a checked connection knows it.
pub const OWN_ROW: &str = "dbcrypt_row";

pub trait Assertions: Send + Sync {
    /// Fails if `condition` holds. An overflow is the one run-time error that all three databases
    /// raise for the same SQL, and it cannot name the cause.
    fn fails_if(&self, condition: &str, _cause: StatementError) -> String {
        format!("abs(-9223372036854775807 - CASE WHEN {condition} THEN 1 ELSE 0 END) < 0")
    }

    /// Fails if the column's type, as it is when the statement runs, cannot hold such values.
    fn fails_unless_fit(&self, _column: &ColumnName, _storage: Storage) -> Option<String> {
        None
    }

    /// A number, a date or the like as text, whether or not it is text already.
    fn as_text(&self, value: Expr) -> Expr {
        value
    }

    /// A text parameter, fit to stand inside a `CASE` or a `COALESCE` that is stored.
    fn as_operand(&self, parameter: Expr) -> Expr {
        parameter
    }

    /// Text in a form that `=` compares byte for byte, whatever the column's collation.
    fn exact(&self, text: Expr) -> Expr {
        text
    }
}

/// For a process whose databases are of several kinds. A statement does not say which it is for.
pub struct AnyDatabase;

impl Assertions for AnyDatabase {}
