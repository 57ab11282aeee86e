//! Adds a stray column to the catalog.

use async_trait::async_trait;
use dbcrypt_core::state::catalog;

use super::Operation;
use super::methods::{operation, options};
use crate::Error;
use crate::apply::{self, Job};
use crate::inspect::Plan;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::{Run, Settings};
use dbcrypt_core::state::counts;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Optionally,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: true,
    defines: false,
    stores_keys: false,
    reports_gaps: false,
};

/// Adds a column that no entity declares, such as an archive copy, to the catalog, so that
/// rotations cover it. If keys are configured, the label is tried on its values first.
#[derive(Clone, Debug)]
#[must_use]
pub struct RegisterColumn {
    settings: Settings,
    column: String,
    label: String,
}

options!(RegisterColumn: keys, allow);
operation!(RegisterColumn, down: |_this, _db| Ok(()));

impl RegisterColumn {
    /// `name` is the migration's. `label` is that of the column the values were copied from.
    pub fn new(
        name: impl Into<String>,
        column: impl Into<String>,
        label: impl Into<String>,
    ) -> Self {
        Self { settings: Settings::named(name), column: column.into(), label: label.into() }
    }
}

#[async_trait]
impl Operation for RegisterColumn {
    fn operation(&self) -> &'static str {
        "register"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request {
            intent: Intent::Register { label: &self.label },
            effects: EFFECTS,
            columns: std::slice::from_ref(&self.column),
        })
    }

    async fn read(&self, run: &Run<'_>, _: &Plan<'_>) -> Result<(), Error> {
        run.note(format!(
            "{} would be in the catalog, with the label {:?}",
            self.column, self.label
        ));
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        // Any further columns inherit this one.
        let Some((table, own)) = job.columns().next() else { return Ok(()) };
        let has_plaintext =
            counts::take(run.db, &table.table.with_children, &own.column).await?.plaintext > 0;
        let mut entry = own.entry.clone();
        entry.options.label.clone_from(&self.label);
        entry.options.accept_plaintext |= has_plaintext;
        retrying!(run.db, async {
            let lock = job.lock(run.db).await?;
            catalog::save(&lock, &entry).await?;
            apply::confirm(
                &lock,
                job,
                Vec::from_iter(own.trust.may_be_confirmed().then_some(&entry)),
            )
            .await?;
            run.committing(run.db);
            Ok::<_, Error>(lock.commit().await?)
        })?;
        run.note(format!("{} is in the catalog, with the label {:?}", entry.name, entry.label));
        Ok(())
    }
}
