//! Changes to a plan's tables themselves: column types and guards.

use dbcrypt_core::database::{Column, Db, Table, TableName};

use crate::Error;
use crate::inspect::Plan;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{PlannedTable, guards};
use crate::report::Obstacle;
use crate::report::retrying;
use crate::run::Run;

/// Runs the statements that make the plan's columns wide enough.
pub(crate) async fn alter(run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
    run.db.altering().run(run.db, plan.alterations()).await?;
    plan.alterations().iter().for_each(|statement| run.note(format!("ran: {statement}")));
    Ok(())
}

/// Gives each of the plan's columns that is `wanted` a guard of today's making, and checks it.
pub(crate) async fn guard(
    run: &Run<'_>,
    plan: &Plan<'_>,
    wanted: impl Fn(&PlannedTable, &EncryptedColumn) -> bool,
) -> Result<(), Error> {
    let db = run.db;
    let keys = db.schema().describe(db, &TableName::unqualified("dbcrypt_keys")).await?;
    let keys = keys.ok_or_else(|| Obstacle::OutOfSight {
        name: "dbcrypt_keys".into(),
        why: "this role may not read it".into(),
    })?;
    for (planned, own) in plan.columns().collect::<Vec<_>>() {
        let (table, column) = (&planned.table, &own.column);
        if !wanted(planned, own) {
            continue;
        }
        retrying!(db, replace(db, table, column, Some(&keys)))?;
        let installed = db.dependents().triggers(db, table).await?;
        if !guards::are_complete(&guards::of(table, &installed, Some(column))) {
            return Err(Obstacle::GuardUnseen { column: own.name.clone() }.into());
        }
    }
    Ok(())
}

/// Removes the guards of the plan's columns.
pub(crate) async fn unguard(run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
    for (planned, own) in plan.columns().collect::<Vec<_>>() {
        retrying!(run.db, replace(run.db, &planned.table, &own.column, None))?;
    }
    Ok(())
}

/// Installs a guard that reads `keys`, if given, and only then removes the earlier ones. Those of a
/// column that no longer exists go too, since they fail every write.
async fn replace(
    db: Db<'_>,
    table: &Table,
    column: &Column,
    keys: Option<&Table>,
) -> Result<(), Error> {
    let triggers = db.dependents().triggers(db, table).await?;
    let (mut outdated, mut statements) = (guards::of(table, &triggers, Some(column)), Vec::new());
    if let Some(keys) = keys {
        match guards::next_name(db, table, column, keys, &outdated).await? {
            Some(name) => statements = db.guards().install(table, column, &name, keys),
            None => outdated.clear(),
        }
    }
    outdated.extend(guards::of(table, &triggers, None));
    statements.extend(outdated.iter().flat_map(|guard| db.guards().remove(table, &guard.name)));
    if !statements.is_empty() {
        statements.splice(..0, db.rewriting().lock_timeout().map(String::from));
        db.altering().run(db, &statements).await?;
    }
    Ok(())
}
