//! Conditions that fail the application's statement, with the cause in the message.

use sea_orm::sea_query::{Expr, ExprTrait, Func};

use super::MySql;
use crate::cipher::format::Storage;
use crate::database::jobs::Assertions;
use crate::{ColumnName, StatementError};

impl Assertions for MySql {
    /// An overflow is an error in every `sql_mode`, and its message quotes the expression's start.
    fn fails_if(&self, condition: &str, cause: StatementError) -> String {
        format!("~0 + (ascii({}) > 0 AND {condition}) = 0", cause.literal())
    }

    fn fails_unless_fit(&self, column: &ColumnName, storage: Storage) -> Option<String> {
        let types = if storage == Storage::Binary { "blob|varbinary" } else { ANY_STRING };
        let condition = is_column_so(column, &format!("data_type NOT REGEXP '{types}'"));
        Some(self.fails_if(&condition, StatementError::ColumnType))
    }

    fn as_text(&self, value: Expr) -> Expr {
        value.cast_as("CHAR")
    }

    /// Oracle's MySQL gives a bare one the column's character set, and does not convert its bytes.
    fn as_operand(&self, parameter: Expr) -> Expr {
        Func::cust("concat").arg(parameter).into()
    }

    fn exact(&self, text: Expr) -> Expr {
        Expr::cust_with_expr("hex(CONVERT(? USING utf8mb4))", text)
    }
}

const ANY_STRING: &str = "char|text|blob|varbinary";

fn is_column_so(column: &ColumnName, condition: &str) -> String {
    let text = |name: &str| format!("_utf8mb4 x'{}'", hex::encode(name));
    format!(
        "EXISTS (SELECT 1 FROM information_schema.columns WHERE table_schema = {} AND table_name = {} AND column_name = {} AND ({condition}))",
        column.schema.as_deref().map_or("DATABASE()".into(), text),
        text(&column.table),
        text(&column.column),
    )
}

/// An expression that is NULL, and on MySQL fails the statement if `length` bytes would be cut
/// short, padded or coerced in `column`. Other databases see a comment.
pub fn width_check(column: &ColumnName, length: usize) -> String {
    let too_narrow =
        format!("data_type NOT REGEXP '{ANY_STRING}' OR character_maximum_length < {length}");
    let check =
        MySql.fails_if(&is_column_so(column, &too_narrow), StatementError::TooLongForColumn);
    format!("/*! IF({check}, NULL, NULL), */ NULL")
}
