//! Triggers with which the database itself refuses what is not properly encrypted.

use dbcrypt_core::database::Db;
use dbcrypt_core::database::{Column, Table, TableName};
use sha2::{Digest, Sha256};

use crate::Error;
use crate::error::retrying;
use crate::plan::Plan;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};

pub(crate) const PREFIX: &str = "dbcrypt_guard_";

/// Makes the database refuse, in encrypted columns, any new value that is not under an active key.
/// That closes `col_expr`, raw SQL and other programs. As a migration, `down` undoes it.
#[derive(Clone, Debug)]
#[must_use]
pub struct GuardColumns {
    settings: Settings,
    columns: Vec<String>,
    remove: bool,
}

options!(GuardColumns: keys, dry_run);
operation!(GuardColumns, down: |this, db| {
    run::as_migration(Self { remove: !this.remove, ..this.clone() }.run_on(db).await)
});

impl GuardColumns {
    /// Guards every encrypted column that exists. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new(), remove: false }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }

    /// Removes the guards instead.
    pub fn remove(mut self) -> Self {
        self.remove = true;
        self
    }

    fn operation(&self) -> &'static str {
        if self.remove { "unguard" } else { "guard" }
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        let plan = Plan::load(db, &self.settings).await?.narrow(db, &self.columns).await?;
        let mut keys = TableName::unqualified("dbcrypt_keys");
        if !self.settings.dry_run {
            run.begin().await?;
            // Other sessions may have another default schema.
            keys = db.schema().describe(db, &keys).await?.map_or(keys, |table| table.name);
        }
        for unit in &plan.units {
            let table = &unit.table;
            for target in &unit.targets {
                let (name, column) = (&target.entry.name, &target.column);
                let is_guarded = triggers(table, column).next().is_some();
                if db.is_embedded() && !table.in_default_schema {
                    run.problem(format!(
                        "{name} is in an attached database, whose triggers cannot read dbcrypt_keys"
                    ));
                    continue;
                }
                if self.remove && !self.settings.dry_run {
                    remove(db, table, column).await?;
                } else if !self.settings.dry_run {
                    // A guard from before its table was renamed keeps its name.
                    let full = format!("{}{}", prefix(column), digest(&table.name.table));
                    let guard = triggers(table, column)
                        .next()
                        .and_then(|trigger| trigger.get(..full.len()))
                        .unwrap_or(&full);
                    retrying!(db, apply(db, db.guards().guard(table, column, guard, &keys)))?;
                }
                let tense = if self.settings.dry_run { "would be" } else { "is" };
                let state = match (self.remove, is_guarded) {
                    (false, false) => "guarded",
                    (false, true) => "guarded, as before",
                    (true, true) => "no longer guarded",
                    (true, false) => "unguarded, as before",
                };
                run.note(format!("{name} {tense} {state}"));
            }
        }
        Ok(())
    }
}

fn digest(name: &str) -> String {
    hex::encode(&Sha256::digest(name)[..6])
}

/// Names are hashed, since a trigger's is no longer than a table's.
fn prefix(column: &Column) -> String {
    format!("{PREFIX}{}_", digest(&column.name))
}

/// The triggers that guard a column.
pub(super) fn triggers<'a>(
    table: &'a Table,
    column: &Column,
) -> impl Iterator<Item = &'a String> + use<'a> {
    let prefix = prefix(column);
    table.triggers.iter().filter(move |trigger| trigger.starts_with(&prefix))
}

async fn apply(db: Db<'_>, statements: Vec<String>) -> Result<(), Error> {
    let transaction = db.begin().await?;
    for statement in db.rewriting().lock_timeout().map(String::from).into_iter().chain(statements) {
        Db::from(&transaction).run(&statement).await?;
    }
    Ok(transaction.commit().await?)
}

/// Returns whether there was a guard.
pub(super) async fn remove(db: Db<'_>, table: &Table, column: &Column) -> Result<bool, Error> {
    let statements: Vec<_> =
        triggers(table, column).map(|trigger| db.guards().drop_guard(table, trigger)).collect();
    if !statements.is_empty() {
        retrying!(db, apply(db, statements.clone()))?;
    }
    Ok(!statements.is_empty())
}
