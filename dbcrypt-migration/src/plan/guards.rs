//! Which triggers guard a column, and what the next one is to be called.

use dbcrypt_core::database::{Column, Db, Dependent, Firing, GUARD_PREFIX, Table};
use sea_orm::DbErr;
use sha2::{Digest, Sha256};

pub(crate) fn is_guard(dependent: &Dependent) -> bool {
    dependent.firing().is_some() && dependent.name.starts_with(GUARD_PREFIX)
}

/// The table and column names are hashed, since together they could exceed the limit on a trigger's
/// name.
fn digest(text: &str) -> String {
    hex::encode(&Sha256::digest(text)[..6])
}

/// What stands for a column in the name of an index.
pub(crate) fn digest_of(table: &Table, column: &Column) -> String {
    digest(&format!("{}.{}", table.name.table, column.name))
}

fn prefix(column: &Column) -> String {
    format!("{GUARD_PREFIX}{}_", digest(&column.name))
}

/// The column that a guard is on. Its text says so better than its name, since SQLite follows a
/// rename; but a role may not be shown the text.
fn column_of<'a>(table: &'a Table, guard: &Dependent) -> Option<&'a Column> {
    let is_named = |column: &&Column| guard.name.starts_with(&prefix(column));
    let mut used = table.columns.iter().filter(|column| guard.uses.includes(&column.name));
    used.clone()
        .find(is_named)
        .or_else(|| used.next())
        .or_else(|| table.columns.iter().find(is_named))
}

/// The guards of a column or, for `None`, those left from a column that was renamed or dropped.
pub(crate) fn of<'a>(
    table: &Table,
    dependents: &'a [Dependent],
    column: Option<&Column>,
) -> Vec<&'a Dependent> {
    let is_its = |guard: &&Dependent| {
        column_of(table, guard).map(|own| &own.name) == column.map(|column| &column.name)
    };
    dependents.iter().filter(|dependent| is_guard(dependent)).filter(is_its).collect()
}

/// Whether these triggers see both inserts and updates.
pub(crate) fn are_complete(guards: &[&Dependent]) -> bool {
    let any =
        |fires: fn(Firing) -> bool| guards.iter().filter_map(|guard| guard.firing()).any(fires);
    any(|firing| firing.on_insert) && any(|firing| firing.on_update)
}

/// A name for a new guard, or `None` if `existing` is what would be installed. A name holds a
/// digest of the guard's text, and a count where a renamed table has taken the name along.
pub(crate) async fn next_name(
    db: Db<'_>,
    table: &Table,
    column: &Column,
    keys: &Table,
    existing: &[&Dependent],
) -> Result<Option<String>, DbErr> {
    let (text, taken) = (
        db.guards().install(table, column, "", keys).concat(),
        db.guards().names(db, table).await?,
    );
    let mut names = (0..=taken.len())
        .map(|count| format!("{}{}", prefix(column), digest(&format!("{count}{text}"))));
    let is_installed = |name: String| existing.iter().all(|guard| guard.name.starts_with(&name));
    if are_complete(existing) && names.clone().any(is_installed) {
        return Ok(None);
    }
    Ok(names.find(|name| !taken.iter().any(|taken| taken.starts_with(name))))
}
