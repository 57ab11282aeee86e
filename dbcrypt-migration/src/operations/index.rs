//! The database's indexes for the fields that have `index(...)`.

use async_trait::async_trait;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::inspect::Plan;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Effects, indexes};
use crate::run::{Run, Settings};
use crate::{Error, apply, run};

/// Like a guard, an index changes a table's definition and nothing else.
const EFFECTS: Effects = super::guard::EFFECTS;

/// Creates the database's index for each field that has `index(...)`, and drops it for each that no longer
/// has. Without it a search is as exact, and the database reads every row. As a migration, `down` drops them.
#[derive(Clone, Debug)]
#[must_use]
pub struct IndexColumns {
    settings: Settings,
    columns: Vec<String>,
    remove: bool,
}

options!(IndexColumns: keys, dry_run, allow);
operation!(IndexColumns, down: |this, db| {
    run::as_migration(Self { remove: !this.remove, ..this.clone() }.run_on(db).await)
});

impl IndexColumns {
    /// Covers every encrypted column that exists. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new(), remove: false }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }

    /// Drops the indexes instead. The values keep their tags.
    pub fn remove(mut self) -> Self {
        self.remove = true;
        self
    }

    fn wants(&self, own: &EncryptedColumn) -> bool {
        !self.remove && own.entry.index.is_some()
    }

    /// Says what becomes of each column that has an index, or is to get one.
    async fn changes(
        &self,
        run: &Run<'_>,
        plan: &Plan<'_>,
        tense: &str,
    ) -> Result<Vec<String>, Error> {
        let mut notes = Vec::new();
        for (planned, own) in plan.columns().collect::<Vec<_>>() {
            let state = match (
                self.wants(own),
                indexes::has_index(run.db, &planned.table, &own.column).await?,
            ) {
                (true, false) => "indexed",
                (true, true) => "indexed, as before",
                (false, true) => "no longer indexed",
                (false, false) => continue,
            };
            notes.push(format!("{} {tense} {state}", own.name));
        }
        if notes.is_empty() && !self.remove {
            notes.push("no column has #[encrypted(index(...))]; if you have just added it, start the application first".into());
        }
        Ok(notes)
    }
}

#[async_trait]
impl Operation for IndexColumns {
    fn operation(&self) -> &'static str {
        if self.remove { "unindex" } else { "index" }
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Index, effects: EFFECTS, columns: &self.columns })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        self.changes(run, plan, "would be").await?.into_iter().for_each(|note| run.note(note));
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let notes = self.changes(run, job, "is").await?;
        apply::set_indexes(run, job, |own| self.wants(own)).await?;
        notes.into_iter().for_each(|note| run.note(note));
        Ok(())
    }
}
