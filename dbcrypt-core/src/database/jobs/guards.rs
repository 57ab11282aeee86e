//! Triggers that refuse a value unless it is under an active key.

use super::Values;
use crate::cipher::format::Storage;
use crate::database::{Column, Table, TableName};

/// What a guard says when it refuses. It names the column and never the value.
pub fn guard_message(table: &Table, column: &Column) -> String {
    let name = format!("{}.{}", table.name.table, column.name);
    let name: String = name.chars().filter(|c| !"'\\%$".contains(*c)).take(60).collect();
    format!("dbcrypt guard: {name} takes only values encrypted under an active key")
}

/// The condition under which a guard lets `NEW.column` in.
pub fn guard_condition(
    dialect: &dyn Values,
    column: &Column,
    keys: &str,
    as_slice: impl Fn(&str) -> String,
) -> String {
    let new = Column { sql: format!("NEW.{}", column.quoted), ..column.clone() };
    format!(
        "({length} >= {shortest} AND EXISTS (SELECT 1 FROM {keys} k WHERE k.retired_at IS NULL \
         AND ({text} = {text_prefix} OR {binary} = {binary_prefix})))",
        length = dialect.length(&new),
        shortest = Storage::Binary.stored_len(0),
        text = dialect.slice(&new, 1, 19),
        text_prefix = as_slice("k.text_prefix"),
        binary = dialect.slice(&new, 1, 16),
        binary_prefix = as_slice("k.binary_prefix"),
    )
}

pub trait Guards: Send + Sync {
    /// The statements that install triggers, with names that start with `name`, to refuse what is
    /// not under an active key of `keys`.
    fn guard(&self, table: &Table, column: &Column, name: &str, keys: &TableName) -> Vec<String>;

    fn drop_guard(&self, table: &Table, trigger: &str) -> String;
}
