//! Destroys a kept key.

use async_trait::async_trait;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::state::{kept, keys, stored_keys};
use dbcrypt_core::{Cause, Checksum};

use super::methods::{operation, options};
use super::{Operation, retire};
use crate::apply::Job;
use crate::inspect::{Plan, inspect};
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::{Doubt, Obstacle, retrying};
use crate::run::{Run, Settings};
use crate::{Error, Finding, Loss, ObstacleReport, Report};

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
    defines: false,
    stores_keys: false,
    reports_gaps: true,
};

/// Wipes the copy of a retired key that the database keeps or stores, so that the current key no longer leads
/// to it. [`RecoverValues`](crate::RecoverValues) then cannot save its values.
///
/// It first seeks the proof that [`RetireKey`](crate::RetireKey) needs, with the configured keys if
/// there are any. Without a proof it still goes ahead: the report says what was found, and has the
/// obstacle `unproven`. To decide on that first, use [`preview`](Self::preview).
#[derive(Clone, Debug)]
#[must_use]
pub struct ForgetKey {
    settings: Settings,
    key: Checksum,
}

options!(ForgetKey: keys, watch, dry_run, allow, ignore);
operation!(ForgetKey);

impl ForgetKey {
    /// Forgets the key with this checksum.
    pub fn new(key: Checksum) -> Self {
        Self { settings: Settings::default(), key }
    }

    /// Reports all that stands against a retirement's proof, and returns it. It is a run of its own,
    /// so that whatever would refuse a retirement is only one more doubt here.
    async fn examine(&self, run: &Run<'_>) -> Result<Vec<ObstacleReport>, Error> {
        let inner = Run::new(run.db, run.settings, run.operation()).await?;
        if let Some(lease) = run.lease.get() {
            inner.lease.get_or_init(|| lease.clone());
        }
        let outcome = boxed(async {
            let plan = inspect(&inner, retire::request(self.key)).await?;
            retire::examine(&inner, &plan).await
        })
        .await;
        let mut doubts = match outcome {
            Ok(examination) => {
                let findings = examination.doubts().iter().filter_map(Doubt::finding);
                let loss = |Finding { column, checksum, rows, .. }: Finding| Loss {
                    column,
                    checksum,
                    cause: Cause::UnknownKey,
                    values: rows,
                };
                run.report().losses = findings.cloned().map(loss).collect();
                examination.doubts().iter().map(|doubt| doubt.report(false)).collect()
            }
            Err(error @ Error::Interrupted(_)) => return Err(error),
            Err(error) => {
                vec![Doubt::unexamined("the database", error.scrubbed(run.db)).report(false)]
            }
        };
        let Report { notes, faults, .. } = inner.report().clone();
        notes.into_iter().for_each(|note| run.note(note));
        doubts.extend(faults.iter().map(|fault| Doubt::unexamined("a value", fault).report(false)));
        if !doubts.is_empty() {
            doubts.push(Obstacle::Unproven { key: self.key }.report(false));
        }
        doubts.iter().for_each(|doubt| run.warn(doubt.clone()));
        Ok(doubts)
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
        let is_kept =
            |record: &keys::Record| record.checksum == self.key && record.kept_until().is_some();
        if !plan.records.iter().any(is_kept) && !plan.is_stored(self.key) {
            return Ok(());
        }
        let doubts = self.examine(run).await?;
        let Some(shown) = &run.settings.shown else { return Ok(()) };
        let unshown = doubts.into_iter().filter(|doubt| !shown.contains(doubt));
        match unshown.map(|doubt| doubt.message).collect::<Vec<_>>() {
            now if now.is_empty() => Ok(()),
            now => run.refuse_unless_allowed(Obstacle::NotAsShown { shown: Vec::new(), now }),
        }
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
            if job.is_stored(self.key) {
                if stored_keys::select(db).await?.live().contains(&self.key) {
                    return Err(Obstacle::NotKept { key: self.key }.into());
                }
                stored_keys::remove(&lock, self.key).await?;
            }
            run.committing(run.db);
            Ok::<_, Error>(lock.commit().await?)
        })?;
        run.report().forgotten = vec![self.key];
        Ok(())
    }
}
