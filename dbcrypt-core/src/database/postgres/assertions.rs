//! Conditions that fail the application's statement, with the cause in the message.

use sea_orm::sea_query::{Expr, ExprTrait};

use super::{BACKEND, Postgres};
use crate::cipher::format::Storage;
use crate::database::TableName;
use crate::database::jobs::{Assertions, OWN_ROW};
use crate::database::statement::quote;
use crate::{ColumnName, StatementError};

impl Assertions for Postgres {
    /// A cast quotes what it cannot read.
    fn fails_if(&self, condition: &str, cause: StatementError) -> String {
        format!("CAST(CASE WHEN {condition} THEN {} ELSE '0' END AS integer) < 0", cause.literal())
    }

    /// The constant takes the column's type, so a number or a date already fails to parse.
    fn fails_unless_fit(&self, column: &ColumnName, storage: Storage) -> Option<String> {
        let cause = StatementError::ColumnType;
        let condition = format!(
            "pg_typeof(COALESCE((SELECT {} FROM {} AS {OWN_ROW} LIMIT 0), {})) {} 'bytea'::regtype",
            quote(BACKEND, &column.column),
            TableName::of(column).quoted(BACKEND),
            cause.literal(),
            if storage == Storage::Binary { "<>" } else { "=" },
        );
        Some(self.fails_if(&condition, cause))
    }

    fn as_text(&self, value: Expr) -> Expr {
        value.cast_as("text")
    }

    fn exact(&self, text: Expr) -> Expr {
        Expr::cust_with_expr("convert_to(concat($1), 'UTF8')", text)
    }
}
