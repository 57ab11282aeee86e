//! Triggers that refuse a value unless it is under an active key.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Values;
use crate::cipher::format::Storage;
use crate::database::{Column, Db, Table};

/// How the name of every guard starts.
pub const GUARD_PREFIX: &str = "dbcrypt_guard_";

#[async_trait]
pub trait Guards: Send + Sync {
    /// The statements that install triggers, with names that start with `name`, to refuse what is
    /// not under an active key of the table `keys`.
    fn install(&self, table: &Table, column: &Column, name: &str, keys: &Table) -> Vec<String>;

    fn remove(&self, table: &Table, trigger: &str) -> Vec<String>;

    /// The names that guards have taken in the table's schema. They stay with a renamed table.
    async fn names(&self, db: Db<'_>, table: &Table) -> Result<Vec<String>, DbErr>;
}

/// What a guard says when it refuses. It names the column and never the value.
pub fn message(table: &Table, column: &Column) -> String {
    let name = format!("{}.{}", table.name.table, column.name);
    let is_safe = |c: &char| !"'\\%$".contains(*c) && !crate::escape::is_unprintable(*c);
    let name: String = name.chars().filter(is_safe).take(60).collect();
    format!("dbcrypt guard: {name} takes only values encrypted under an active key")
}

/// The column in a trigger's `NEW` or `OLD` row.
pub fn in_row(row: &str, column: &Column) -> Column {
    Column { sql: format!("{row}.{}", column.quoted), ..column.clone() }
}

/// The condition under which a guard lets `new` in. `more` ends the search of `keys`, as `k`.
pub fn condition(
    values: &dyn Values,
    new: &Column,
    keys: &str,
    as_slice: impl Fn(&str) -> String,
    more: &str,
) -> String {
    format!(
        "({length} >= {shortest} AND EXISTS (SELECT 1 FROM {keys} k WHERE k.retired_at IS NULL \
         AND ({text} = {text_prefix} OR {binary} = {binary_prefix}){more}))",
        length = values.length(new),
        shortest = Storage::Binary.stored_len(0),
        text = values.slice(new, 1, 19),
        text_prefix = as_slice("k.text_prefix"),
        binary = values.slice(new, 1, 16),
        binary_prefix = as_slice("k.binary_prefix"),
    )
}
