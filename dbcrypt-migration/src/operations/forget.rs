//! Destroys a kept key.

use async_trait::async_trait;
use dbcrypt_core::Checksum;
use dbcrypt_core::state::{kept, keys};

use super::Operation;
use super::methods::{operation, options};
use crate::Error;
use crate::apply::Job;
use crate::inspect::Plan;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::{Run, Settings};

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Never,
    reads: Reads::Summaries,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::KeptKey,
    retires: false,
    catalogs: false,
    guards: false,
    reports_gaps: true,
};

/// Wipes the copy of a retired key that the database keeps, so that the current key no longer leads
/// to it. [`RecoverValues`](crate::RecoverValues) then cannot save its values. It needs no key.
#[derive(Clone, Debug)]
#[must_use]
pub struct ForgetKey {
    settings: Settings,
    key: Checksum,
}

options!(ForgetKey: dry_run, allow);
operation!(ForgetKey);

impl ForgetKey {
    /// Forgets the key with this checksum.
    pub fn new(key: Checksum) -> Self {
        Self { settings: Settings::default(), key }
    }
}

#[async_trait]
impl Operation for ForgetKey {
    fn operation(&self) -> &'static str {
        "forget"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(Request { intent: Intent::Forget(self.key), effects: EFFECTS, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.report().losses = plan.losses().to_vec();
        if !plan.losses().is_empty() {
            run.note(format!(
                "values of key {} remain, which `dbcrypt recover` can save only while it is kept",
                self.key
            ));
        }
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        self.read(run, job).await?;
        retrying!(run.db, async {
            let lock = job.lock(run.db).await?;
            let db = lock.db();
            if let Some(record) =
                keys::load(db).await?.iter().find(|record| record.checksum == self.key)
            {
                kept::wipe(&lock, record).await?;
            }
            run.committing(run.db);
            Ok::<_, Error>(lock.commit().await?)
        })?;
        run.report().forgotten = vec![self.key];
        Ok(())
    }
}
