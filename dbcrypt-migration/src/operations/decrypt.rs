//! Turns columns back into plaintext.

use async_trait::async_trait;
use dbcrypt_core::startup::scope;
use dbcrypt_core::state::leases::{self, Lease};
use dbcrypt_core::state::{catalog, declarations};
use sea_orm::DbErr;

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::{EncryptColumns, Error, apply, run};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Owners,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: true,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: true,
    defines: true,
    stores_keys: false,
    reports_gaps: false,
};

/// Decrypts columns in place, removes their guards, and takes them out of the catalog.
///
/// As a migration, its `down` encrypts the named columns again.
#[derive(Clone, Debug)]
#[must_use]
pub struct DecryptColumns {
    pub(super) settings: Settings,
    pub(super) columns: Vec<String>,
}

options!(DecryptColumns: keys, erasure_store, pace, watch, dry_run, allow);
operation!(DecryptColumns, down: |this, db| {
    if this.columns.is_empty() {
        return Err(DbErr::Migration("decrypting all columns cannot be undone: name them with `column`".into()));
    }
    run::as_migration(EncryptColumns::with(this.settings.clone(), this.columns.clone()).run_on(db).await)
});

impl DecryptColumns {
    /// Decrypts every encrypted column. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new() }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }
}

#[async_trait]
impl Operation for DecryptColumns {
    fn operation(&self) -> &'static str {
        "decrypt"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Decrypt, effects: EFFECTS, columns: &self.columns })
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let guarded =
            job.columns().filter(|(table, own)| !table.guards(Some(&own.column)).is_empty());
        let guarded: Vec<_> = guarded.map(|(_, own)| own.name.clone()).collect();
        let outcome = async {
            apply::unguard(run, job).await?;
            apply::rewrite(run, run.db, job).await
        }
        .await;
        let is_complete = outcome.as_ref().is_ok_and(apply::Verification::is_complete);
        if is_complete || run.has_committed() {
            guarded.iter().for_each(|name| run.note(format!("removed the guard of {name}")));
        } else {
            apply::guard(run, job, |_, own| guarded.contains(&own.name)).await?;
        }
        run.doubt(outcome?.doubts());
        if is_complete {
            apply::set_indexes(run, job, |_| false).await?;
            retrying!(run.db, forget(run, job))?;
        }
        Ok(())
    }
}

/// Takes the columns out of the catalog, unless an instance may still encrypt into one.
async fn forget(run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
    let lock = job.lock(run.db).await?;
    let db = lock.db();
    let others = leases::of_others(db, &scope::process()?).await?;
    let mut removed = Vec::new();
    for name in job.columns().flat_map(|(_, column)| column.names()).collect::<Vec<_>>() {
        let encrypts =
            |lease: &&Lease| lease.usage(name).is_some_and(|usage| !usage.write_plaintext);
        if let Some(lease) = others.iter().find(encrypts) {
            run.note(format!(
                "instance {} still encrypts {name}, so it stays in the catalog; decrypt it again afterwards",
                lease.name
            ));
        } else {
            catalog::remove(&lock, name).await?;
            removed.push(name);
        }
    }
    declarations::update(&lock, |all| removed.into_iter().for_each(|name| drop(all.remove(name))))
        .await?;
    Ok(lock.commit().await?)
}
