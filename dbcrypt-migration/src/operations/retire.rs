//! Retires one key, after proving that nothing uses it.

use async_trait::async_trait;
use dbcrypt_core::database::Db;
use dbcrypt_core::{Checksum, state};

use super::Operation;
use super::methods::{operation, options};
use crate::apply::Job;
use crate::inspect::{self, Plan};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::prove::{Closing, Evidence, Examination};
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::wait::instances;
use crate::{Error, apply, prove};
use dbcrypt_core::state::keys;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::Optionally,
    reads: Reads::Values,
    seals: false,
    adopts: false,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: true,
    catalogs: false,
    defines: false,
    stores_keys: false,
    reports_gaps: true,
};

/// Retires a key that no value and no instance uses, so that applications start without it. The key
/// itself is not needed; if it is configured, it is kept for a while.
#[derive(Clone, Debug)]
#[must_use]
pub struct RetireKey {
    settings: Settings,
    key: Checksum,
}

options!(RetireKey: keys, watch, allow, ignore, keep_for);
operation!(RetireKey);

impl RetireKey {
    /// A retirement of the key with this checksum.
    pub fn new(key: Checksum) -> Self {
        Self { settings: Settings::default(), key }
    }

    async fn close(&self, db: Db<'_>, job: &Job<'_>) -> Result<Closing, Error> {
        let lock = job.lock(db).await?;
        // A key that is not recorded has no row to close.
        if let Some(keyring) = job
            .keyring
            .as_ref()
            .filter(|_| !job.records.iter().any(|record| record.checksum == self.key))
        {
            keys::record(&lock, keyring, self.key).await?;
        }
        let closing = Closing::close(&lock, &[self.key]).await?;
        lock.commit().await?;
        Ok(closing)
    }

    async fn prove_and_retire(
        &self,
        run: &Run<'_>,
        job: &Job<'_>,
        closing: &Closing,
    ) -> Result<(), Error> {
        let examination = examine(run, job).await?;
        match examination.proof() {
            Some(proof) => closing.conclude(run, job, &proof, &[]).await?,
            None => run.doubt(examination.doubts()),
        }
        Ok(())
    }
}

pub(super) fn request(key: Checksum) -> Request<'static> {
    Request { intent: Intent::Retire(key), effects: EFFECTS, columns: &[] }
}

/// Seeks the proof for a plan of [`request`], whose key is closed.
pub(super) async fn examine(run: &Run<'_>, plan: &Plan<'_>) -> Result<Examination, Error> {
    let db = run.db;
    retrying!(db, instances::await_again(run, plan))?;
    let reading = apply::verify_for_proof(run, db, plan).await?;
    prove::examine(run, db, &plan.retiring(), Evidence::Read(plan, reading)).await
}

#[async_trait]
impl Operation for RetireKey {
    fn operation(&self) -> &'static str {
        "retire"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        Ok(request(self.key))
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(&inspect::preview(run, plan).await?);
        run.doubt(&prove::foresee(run, plan).await?);
        run.note(format!("key {} would be retired", self.key));
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let closing = retrying!(run.db, self.close(run.db, job))?;
        let outcome = self.prove_and_retire(run, job, &closing).await;
        if run.report().retired.is_empty() {
            // The key stays in use, so reopen it for the writers that have no lease.
            retrying!(run.db, async {
                let lock = state::lock(run.db).await?;
                keys::reopen(&lock, self.key).await?;
                lock.commit().await
            })?;
        }
        outcome
    }
}
