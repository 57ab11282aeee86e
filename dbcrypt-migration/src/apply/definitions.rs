//! Changes to a job's tables themselves: column types and guards.

use dbcrypt_core::database::{Column, Db, Table, TableName};
use dbcrypt_core::state::declarations;

use super::Job;
use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::{PlannedTable, guards};
use crate::report::Obstacle;
use crate::report::retrying;
use crate::run::Run;

/// Runs a step that looks at a definition and then changes it. If that fails, another run may have made
/// the same change meanwhile, which a second look shows.
macro_rules! redefining {
    ($db:expr, $step:expr) => {
        match $crate::report::retrying!($db, $step) {
            Err(_) if !$db.is_transaction() => $crate::report::retrying!($db, $step),
            outcome => outcome,
        }
    };
}
pub(super) use redefining;

/// Runs the statements that make the columns wide enough, and records the types that those hide.
pub(crate) async fn alter(run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
    let hidden = job.columns().map(|(_, own)| own).filter(|own| !own.column.holds_values());
    let types: Vec<_> = hidden.map(|own| (&own.entry.name, own.column.declared.as_str())).collect();
    let (outer, transaction) = (run.db, run.db.begin().await?);
    let db = Db::from(&transaction);
    job.check_lease(db).await?;
    declarations::record_former_types(db, &types).await?;
    if db.altering().is_transactional() {
        db.altering().run(db, job.alterations()).await?;
        return Ok(transaction.commit().await?);
    }
    // Record the former type first: the record is still true if the `ALTER` never runs.
    transaction.commit().await?;
    Ok(outer.altering().run(outer, job.alterations()).await?)
}

/// Gives each of the job's columns that is `wanted` the guard that this release makes, and checks it.
pub(crate) async fn guard(
    run: &Run<'_>,
    job: &Job<'_>,
    wanted: impl Fn(&PlannedTable, &EncryptedColumn) -> bool,
) -> Result<(), Error> {
    let db = run.db;
    let keys = db.schema().describe(db, &TableName::unqualified("dbcrypt_keys")).await?;
    let keys = keys.ok_or_else(|| Obstacle::OutOfSight {
        name: "dbcrypt_keys".into(),
        why: "this role may not read it".into(),
    })?;
    for (planned, own) in job.columns().collect::<Vec<_>>() {
        let (table, column) = (&planned.table, &own.column);
        if !wanted(planned, own) {
            continue;
        }
        retrying!(db, job.check_lease(db))?;
        redefining!(db, replace(db, table, column, Some(&keys)))?;
        let installed = db.dependents().triggers(db, table).await?;
        if !guards::are_complete(&guards::of(table, &installed, Some(column))) {
            return Err(Obstacle::GuardUnseen { column: own.name.clone() }.into());
        }
    }
    Ok(())
}

/// Removes the guards of the job's columns.
pub(crate) async fn unguard(run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
    for (planned, own) in job.columns().collect::<Vec<_>>() {
        retrying!(run.db, job.check_lease(run.db))?;
        redefining!(run.db, replace(run.db, &planned.table, &own.column, None))?;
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
