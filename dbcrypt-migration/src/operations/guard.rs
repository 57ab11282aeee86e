//! Triggers with which the database itself refuses what is not properly encrypted.

use dbcrypt_core::database::Db;
use dbcrypt_core::database::{Column, Table, TableName};
use sha2::Digest;

use crate::columns::Columns;
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{Error, guards};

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
        let plan = Columns::load(db, &self.settings).await?.narrow(db, &self.columns).await?;
        if !self.settings.dry_run {
            run.begin().await?;
        }
        let keys = db.schema().describe(db, &TableName::unqualified("dbcrypt_keys")).await?;
        for unit in &plan.units {
            let table = &unit.table;
            for target in &unit.targets {
                let (name, column) = (&target.entry.name, &target.column);
                let surroundings = db.dependents().of(db, table).await?;
                let existing = guards::of(table, &surroundings, Some(column));
                let is_guarded = guards::are_complete(&existing);
                if db.is_embedded() && !table.in_default_schema {
                    run.problem(format!(
                        "{name} is in an attached database, whose triggers cannot read dbcrypt_keys"
                    ));
                    continue;
                }
                if self.remove && !self.settings.dry_run {
                    remove(db, table, column).await?;
                } else if let Some(keys) = keys.as_ref().filter(|_| !self.settings.dry_run)
                    && let Some(name) =
                        guards::next_name(db, table, column, keys, &existing).await?
                {
                    let mut statements = db.guards().install(table, column, &name, keys);
                    statements.extend(
                        existing.iter().flat_map(|guard| db.guards().remove(table, &guard.name)),
                    );
                    retrying!(db, db.altering().run(db, &statements))?;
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

/// Returns whether there was a guard.
pub(super) async fn remove(db: Db<'_>, table: &Table, column: &Column) -> Result<bool, Error> {
    let surroundings = db.dependents().of(db, table).await?;
    let existing = guards::of(table, &surroundings, Some(column));
    let statements: Vec<_> =
        existing.iter().flat_map(|guard| db.guards().remove(table, &guard.name)).collect();
    retrying!(db, db.altering().run(db, &statements))?;
    Ok(!statements.is_empty())
}
