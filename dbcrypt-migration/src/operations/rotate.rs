//! Brings every value under the first key, proves it, and retires the other keys.

use async_trait::async_trait;
use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{self, operations};

use super::Operation;
use super::methods::{operation, options};
use crate::apply::{Job, Reading};
use crate::inspect::{self, Plan};
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Intent, Request, Rotation, RotationMode};
use crate::plan::{Claim, Destroys, Effects, NeedsKeys, Reads};
use crate::prove::{Closing, Evidence, Examination};
use crate::report::{Doubt, retrying};
use crate::run::{Run, Settings};
use crate::wait::instances;
use crate::{Error, apply, prove};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Values,
    seals: true,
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

/// How often values that only the scan saw, because they came so late, are picked up.
const LATE_ROUNDS: u32 = 3;

/// Re-encrypts every column of the registry and the catalog under the first key, verifies every
/// value, searches the rest of the database, and retires the other keys.
///
/// It is a SeaORM migration, and [`run`](Self::run) runs it directly. Its `down` does nothing: to
/// undo a rotation, rotate again.
#[derive(Clone, Debug)]
#[must_use]
pub struct RotateKeys {
    settings: Settings,
    mode: RotationMode,
    replacing: Option<String>,
    names_old_keys: bool,
    repairs: bool,
    generates_after: Option<Duration>,
}

options!(RotateKeys: keys, pace, watch, dry_run, allow, ignore, keep_for);
operation!(RotateKeys, down: |_this, _db| Ok(()));

impl RotateKeys {
    /// An online rotation. `name` is the migration's, and goes into the audit trail.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            settings: Settings::named(name),
            mode: RotationMode::Online,
            replacing: None,
            names_old_keys: false,
            repairs: false,
            generates_after: None,
        }
    }

    /// With managed keys: first makes a new key, waits until every instance has it, and lets it write.
    /// If an earlier rotation is unfinished, it finishes that one and makes no key.
    pub fn generate(mut self) -> Self {
        self.generates_after.get_or_insert_default();
        self
    }

    /// As [`generate`](Self::generate), and does nothing unless a rotation is unfinished, or the write key
    /// is this old or has written too much.
    pub fn if_older_than(mut self, age: Duration) -> Self {
        self.generates_after = Some(age);
        self
    }

    pub(super) fn unattended(mut self) -> Self {
        self.settings.is_unattended = true;
        self
    }

    /// Does everything in one transaction, and refuses while another instance is running.
    pub fn atomic(mut self) -> Self {
        self.mode = RotationMode::Atomic;
        self
    }

    /// Takes the inner layers off values that were encrypted twice, where one is of an old key.
    pub fn repair(mut self) -> Self {
        self.repairs = true;
        self
    }

    /// Refuses if the first key was in use before the others, as the command's two key flags ask.
    #[doc(hidden)]
    pub fn with_named_old_keys(mut self) -> Self {
        self.names_old_keys = true;
        self
    }

    /// Fails while the key with this checksum is still the first, so that a deploy that has not
    /// changed its keys does not record the migration as applied.
    pub fn replacing(mut self, checksum: impl ToString) -> Self {
        self.replacing = Some(checksum.to_string());
        self
    }

    pub(crate) fn rehearsal(self) -> Self {
        Self { mode: RotationMode::Rehearsal, ..self }
    }
}

#[async_trait]
impl Operation for RotateKeys {
    fn operation(&self) -> &'static str {
        "rotate"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        let replacing = self.replacing.as_deref().map(str::parse).transpose()?;
        Ok(Request {
            intent: Intent::Rotate(Rotation {
                mode: self.mode,
                replacing,
                names_old_keys: self.names_old_keys,
                repairs: self.repairs,
                generates_after: self.generates_after,
                met: Mutex::default(),
            }),
            effects: EFFECTS,
            columns: &[],
        })
    }

    async fn is_due(&self, run: &Run<'_>) -> Result<bool, Error> {
        let Some(age) = self.generates_after.filter(|age| !age.is_zero()) else { return Ok(true) };
        let (_, Some(managed)) = run.keys().await? else { return Ok(true) };
        run.required_opener().await?;
        let (stored, now) = (managed.stored, retrying!(run.db, state::now(run.db))?);
        Ok(stored.is_mid_rotation() || stored.is_due(age, now))
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        run.doubt(&inspect::preview(run, plan).await?);
        run.doubt(&prove::foresee(run, plan).await?);
        let (used, unused) = old_keys_by_use(plan);
        used.iter().for_each(|key| run.note(format!("key {key} would be retired")));
        note_unused(run, &unused);
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let db = run.db;
        let (closing, mut reading) = match self.mode {
            RotationMode::Atomic => match self.all_at_once(run, job).await? {
                Some(closing) => (closing, apply::rewrite_again(run, db, job).await?),
                None => return Ok(()),
            },
            _ => self.batch_by_batch(run, job).await?,
        };
        for round in 1..=LATE_ROUNDS {
            let examination = examine(run, db, job, reading).await?;
            let doubts = examination.doubts();
            if let Some(proof) = examination.proof() {
                let (used, unused) = old_keys_by_use(job);
                retrying!(db, tidy_up(run, job))?;
                closing.conclude(run, job, &proof, &used).await?;
                note_unused(run, &unused);
            } else if round < LATE_ROUNDS && doubts.iter().any(Doubt::is_late_value) {
                reading = apply::rewrite_again(run, db, job).await?;
                continue;
            } else if examination.is_verified()
                && doubts.iter().all(|doubt| matches!(doubt, Doubt::IdleSnapshot { .. }))
            {
                doubts.iter().for_each(|doubt| run.warn(doubt.report(false)));
                run.report().postponed = true;
            } else {
                run.doubt(doubts);
            }
            break;
        }
        Ok(())
    }
}

impl RotateKeys {
    async fn batch_by_batch(
        &self,
        run: &Run<'_>,
        job: &Job<'_>,
    ) -> Result<(Closing, Reading), Error> {
        let db = run.db;
        let closing = retrying!(db, async {
            let lock = job.lock(db).await?;
            let closing = Closing::close(&lock, &job.retiring()).await?;
            lock.commit().await.map(|()| closing).map_err(Error::from)
        })?;
        retrying!(db, instances::await_again(run, job))?;
        Ok((closing, apply::rewrite_for_proof(run, db, job).await?))
    }

    /// Commits only if a proof holds inside the transaction. Others could read the old values until
    /// then, so the keys are retired on a second proof, afterwards.
    async fn all_at_once(
        &self,
        run: &Run<'_>,
        job: &mut Job<'_>,
    ) -> Result<Option<Closing>, Error> {
        // The state lock also keeps applications from starting.
        let lock = retrying!(run.db, job.lock(run.db))?;
        let db = lock.db();
        let attempt = async {
            apply::record(run, &lock, job).await?;
            let closing = Closing::close(&lock, &job.retiring()).await?;
            instances::check_again(db, job).await?;
            apply::exclude_writers(
                db,
                &job.tables.iter().map(|planned| &planned.table).collect::<Vec<_>>(),
            )
            .await?;
            let reading = apply::rewrite_for_proof(run, db, job).await?;
            let examination = examine(run, db, job, reading).await?;
            let may_commit =
                examination.is_verified() && !examination.doubts().iter().any(Doubt::blocks_commit);
            if !may_commit {
                run.doubt(examination.doubts());
            }
            Ok::<_, Error>(may_commit.then_some(closing))
        };
        match attempt.await {
            Ok(Some(closing)) => {
                run.committing(run.db);
                lock.commit().await.inspect_err(|_| run.report().forget_changes())?;
                Ok(Some(closing))
            }
            failed => {
                run.report().forget_changes();
                run.note("rolled back: nothing was changed".into());
                // If this fails the connection is gone, which rolls back too.
                let _ = lock.rollback().await;
                failed
            }
        }
    }
}

async fn examine(
    run: &Run<'_>,
    db: Db<'_>,
    plan: &Plan<'_>,
    reading: Reading,
) -> Result<Examination, Error> {
    prove::examine(run, db, &plan.retiring(), Evidence::Read(plan, reading)).await
}

/// The old keys that have written here, and those that have not. Nobody is saving a stored key for later.
fn old_keys_by_use(plan: &Plan<'_>) -> (Vec<Checksum>, Vec<Checksum>) {
    let Intent::Rotate(rotation) = &plan.intent else { return Default::default() };
    let met = rotation.met.lock().unwrap_or_else(PoisonError::into_inner);
    plan.retiring().into_iter().partition(|key| {
        met.contains(key)
            || plan.is_stored(*key)
            || plan.records.iter().any(|record| record.checksum == *key)
    })
}

/// Such a key may be staged for the next rotation, and a retired key can never write.
fn note_unused(run: &Run<'_>, unused: &[Checksum]) {
    for key in unused {
        run.note(format!("key {key} has never been used here, and is not retired. If it is the new key, put it first and rotate again"));
    }
}

/// Every value is now of its column's kind, and no range of a table is left to do.
async fn tidy_up(run: &Run<'_>, job: &Job<'_>) -> Result<(), Error> {
    let lock = state::lock(run.db).await?;
    let db = lock.db();
    instances::check_again(db, job).await?;
    for entry in catalog::load(db).await? {
        // A program may have switched it since.
        let is_rotated = |own: &EncryptedColumn| {
            own.names().any(|name| *name == entry.name)
                && (own.entry.searchable, own.entry.padding) == (entry.searchable, entry.padding)
        };
        if (entry.pending || !entry.former_paddings.is_empty())
            && job.columns().any(|(_, own)| is_rotated(own))
        {
            catalog::save_but_for_pin(
                &lock,
                &Entry { pending: false, former_paddings: Default::default(), ..entry },
            )
            .await?;
        }
    }
    // By key, for `sql_safe_updates`.
    let passes = "SELECT DISTINCT job FROM dbcrypt_work WHERE job <> ?";
    for pass in db.query::<String>(passes, vec![operations::JOB.into()]).await? {
        db.execute("DELETE FROM dbcrypt_work WHERE job = ?", vec![pass.into()]).await?;
    }
    // Another run of this rotation has nothing left to write. If it was killed, its lease would
    // only hold up the next operation.
    let own = Claim::of(run.operation(), job, false);
    for other in operations::all(db).await? {
        if other.id != job.lease().id() && own.is_same_work(&Claim::parse(&other.claim)) {
            other.end(db).await?;
        }
    }
    Ok(lock.commit().await?)
}
