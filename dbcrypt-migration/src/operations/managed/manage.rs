//! Moves the keys into the database, and out again.

use async_trait::async_trait;
use dbcrypt_core::managed::first;
use dbcrypt_core::state::{self, stored_keys};

use super::EFFECTS;
use crate::Error;
use crate::apply::Job;
use crate::inspect::Plan;
use crate::operations::Operation;
use crate::operations::methods::{operation, options};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Effects, NeedsKeys};
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::wait::disk::await_disk;
use crate::wait::instances;

/// Stores the configured keys in the database, wrapped by the root key. It changes no value, and
/// applications keep running. In a database with no keys and no ciphertext, it makes the first key.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ManageKeys {
    settings: Settings,
    removes: bool,
}

options!(ManageKeys: keys, watch, dry_run, allow);
operation!(ManageKeys);

impl ManageKeys {
    /// It uses the configured keys and root key.
    pub fn new() -> Self {
        Self::default()
    }

    /// Does the reverse: removes the stored keys, provided that they are all among the configured ones.
    /// It needs no root key.
    pub fn remove(mut self) -> Self {
        self.removes = true;
        self
    }

    async fn remove_all(&self, run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
        let lock = job.lock(run.db).await?;
        instances::check_again(lock.db(), job).await?;
        for key in job.managed.iter().flat_map(|managed| managed.stored.checksums()) {
            stored_keys::remove(&lock, key).await?;
        }
        state::mark_managed(&lock, false).await?;
        run.committing(run.db);
        Ok(lock.commit().await?)
    }
}

#[async_trait]
impl Operation for ManageKeys {
    fn operation(&self) -> &'static str {
        "manage"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        let (intent, effects) = match self.removes {
            true => (Intent::Unmanage, Effects { needs_keys: NeedsKeys::Never, ..EFFECTS }),
            false => (Intent::Manage, EFFECTS),
        };
        Ok(Request { intent, effects, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        if !self.removes {
            run.required_opener().await?;
        }
        let stored = plan.managed.as_ref().map(|managed| managed.stored.checksums());
        run.report().stored = stored.unwrap_or_else(|| plan.existing_keys());
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        self.read(run, job).await?;
        if self.removes {
            retrying!(run.db, self.remove_all(run, job))?;
            run.report().managed = false;
            return Ok(());
        }
        if let Some(keyring) = job.keyring.as_ref().filter(|_| job.managed.is_none()) {
            run.committing(run.db);
            first::store(run.db, &run.required_opener().await?.root, keyring).await?;
            // Another process may have stored its keys first.
            let stored = run.stored_keys().await?.unwrap_or_default();
            stored.check_first(keyring.first().checksum(), &[])?;
        }
        run.report().managed = true;
        // The operator is about to take the keys out of the configuration.
        run.doubt(await_disk(run, run.db).await?.as_slice());
        Ok(())
    }
}
