//! Moves values from another label to their column's own.

use async_trait::async_trait;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::{Error, apply};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Values,
    seals: true,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: true,
    defines: true,
    stores_keys: false,
    reports_gaps: false,
};

/// Re-encrypts the values of a column that are under another label, and adds the column to the
/// catalog. It heals a rename, a column that is split between two labels, and copied rows. No
/// plaintext is stored on the way.
///
/// As a migration, its `down` does nothing, since it cannot know which values it moved.
#[derive(Clone, Debug)]
#[must_use]
pub struct RelabelColumn {
    settings: Settings,
    column: String,
    from: String,
}

options!(RelabelColumn: keys, pace, watch, dry_run, allow);
operation!(RelabelColumn, down: |_this, _db| Ok(()));

impl RelabelColumn {
    /// `name` is the migration's, `column` is a `TABLE.COLUMN`, and `from` is the other label:
    /// usually the `table.column` that the values came from.
    pub fn new(
        name: impl Into<String>,
        column: impl Into<String>,
        from: impl Into<String>,
    ) -> Self {
        Self { settings: Settings::named(name), column: column.into(), from: from.into() }
    }
}

#[async_trait]
impl Operation for RelabelColumn {
    fn operation(&self) -> &'static str {
        "relabel"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request {
            intent: Intent::Relabel { from: &self.from },
            effects: EFFECTS,
            columns: std::slice::from_ref(&self.column),
        })
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        // A guard from before the column was renamed fails every write to its table.
        apply::guard(run, job, |table, _| !table.guards(None).is_empty()).await?;
        let verification = apply::rewrite(run, run.db, job).await?;
        run.doubt(verification.doubts());
        if run.report().changed() == 0 {
            run.note(format!("no value was under the label {:?}", self.from));
        }
        if verification.is_complete() {
            retrying!(run.db, record_label(run.db, job))?;
        }
        Ok(())
    }
}

/// The catalog may still have the label from before the field changed.
async fn record_label(db: Db<'_>, job: &Job<'_>) -> Result<(), Error> {
    let lock = job.lock(db).await?;
    let db = lock.db();
    for mut known in catalog::load(db).await? {
        let own = job
            .columns()
            .map(|(_, own)| &own.entry)
            .find(|own| own.name == known.name && own.label != known.label);
        if let Some(own) = own {
            known.options.label.clone_from(&own.label);
            catalog::save(&lock, &known).await?;
        }
    }
    let trusted = job.columns().map(|(_, own)| own).filter(|own| own.trust.may_be_confirmed());
    apply::confirm(&lock, job, trusted.map(|own| &own.entry).collect()).await?;
    Ok(lock.commit().await?)
}
