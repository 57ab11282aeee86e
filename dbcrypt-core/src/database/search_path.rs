//! PostgreSQL's search path, for a process that sets it in each transaction.
//!
//! A pooler gives each transaction any server connection. A path that was set on one session is
//! missing from the next, and another client may have left its own there.

use std::sync::OnceLock;

use sea_orm::DbBackend;

use super::statement::quote;

static STATEMENT: OnceLock<String> = OnceLock::new();

/// Makes all of this process's transactions use these comma-separated schemas or, for `None`, the
/// role's default path. Only the first call counts.
///
/// The command calls it. An application does not, since dbcrypt has to find the same tables as the
/// application's own queries.
pub fn set_search_path(schemas: Option<&str>) {
    // SeaORM's tools read the list in the same way.
    let quoted = |schema: &str| match schema.starts_with('"') {
        true => schema.to_owned(),
        false => quote(DbBackend::Postgres, schema),
    };
    let path = match schemas {
        None => "DEFAULT".into(),
        Some(list) if list.starts_with('"') => list.into(),
        Some(list) => list.split(',').map(quoted).collect::<Vec<_>>().join(", "),
    };
    STATEMENT.get_or_init(|| format!("SET LOCAL search_path = {path}"));
}

/// What a new transaction has to run first.
pub(super) fn statement(backend: DbBackend) -> Option<&'static str> {
    STATEMENT.get().map(String::as_str).filter(|_| backend == DbBackend::Postgres)
}
