//! Moves the stored keys to another root key.

use async_trait::async_trait;
use dbcrypt_core::RootKey;
use dbcrypt_core::state::stored_keys::{self, StoredKey};

use super::EFFECTS;
use super::new_key::lock_unchanged;
use crate::Error;
use crate::apply::Job;
use crate::inspect::Plan;
use crate::operations::Operation;
use crate::operations::methods::{operation, options};
use crate::plan::intent::{Intent, Request};
use crate::report::{Obstacle, retrying};
use crate::run::{Run, Settings};
use crate::wait::disk::await_disk;

/// Wraps every managed key with a new root key, in one transaction. It opens each new wrapping before
/// it commits, and changes no value. Earlier backups go on needing the old root key.
#[derive(Clone, Debug)]
#[must_use]
pub struct RewrapKeys {
    settings: Settings,
    new_root: RootKey,
}

options!(RewrapKeys: keys, watch, dry_run, allow);
operation!(RewrapKeys);

impl RewrapKeys {
    /// A move to this root key, and to its deployment's name.
    pub fn new(new_root: impl Into<RootKey>) -> Self {
        Self { settings: Settings::default(), new_root: new_root.into() }
    }

    async fn rewrapped(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<Vec<StoredKey>, Error> {
        let (opener, mut rows) = (run.required_opener().await?, Vec::new());
        for row in plan.managed.iter().flat_map(|managed| &managed.stored.rows) {
            let key = opener.key(row).await?;
            let wrapping = self.new_root.wrap(&key, row.number).await?;
            rows.push(row.changed(&key, |row| (row.root, row.wrapped) = wrapping));
        }
        run.report().stored = rows.iter().map(|row| row.checksum).collect();
        Ok(rows)
    }
}

#[async_trait]
impl Operation for RewrapKeys {
    fn operation(&self) -> &'static str {
        "rewrap"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Rewrap, effects: EFFECTS, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        self.rewrapped(run, plan).await?;
        run.note(format!("the keys would be wrapped by root key {}", self.new_root.name()));
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let Some(managed) = &job.managed else { return Ok(()) };
        let rows = self.rewrapped(run, job).await?;
        retrying!(run.db, async {
            let lock = lock_unchanged(run, job, &managed.stored).await?;
            let lock = lock.ok_or(Obstacle::Overtaken { what: "the managed keys" })?;
            for row in &rows {
                stored_keys::save(&lock, row).await?;
            }
            // What was opened has to be what the database holds.
            if stored_keys::select(lock.db()).await?.rows != rows {
                let what = "the database did not store a wrapped key as it was given".into();
                let table = dbcrypt_core::database::TableName::unqualified(stored_keys::TABLE);
                return Err(Obstacle::NotAsWritten {
                    table,
                    what,
                    cause: "a trigger, or a narrow column".into(),
                }
                .into());
            }
            Ok::<_, Error>(lock.commit().await?)
        })?;
        run.note(format!("the keys are wrapped by root key {}", self.new_root.name()));
        run.doubt(await_disk(run, run.db).await?.as_slice());
        Ok(())
    }
}
