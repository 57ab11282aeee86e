//! Destroys a kept key.

use async_trait::async_trait;
use dbcrypt_core::state::{self, counts, kept, keys};
use dbcrypt_core::{Cause, Checksum};

use super::Operation;
use super::methods::{operation, options};
use crate::inspect::Plan;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::{Run, Settings};
use crate::{Error, Loss};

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

options!(ForgetKey: dry_run);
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

    async fn preview(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        for (planned, own) in
            plan.columns().filter(|(_, own)| own.column.readable).collect::<Vec<_>>()
        {
            let counted = counts::take(run.db, &planned.table.source, &own.column).await?.encrypted;
            let values = counted
                .iter()
                .filter(|(header, _)| header.checksum == self.key)
                .map(|(_, values)| values)
                .sum();
            if values > 0 {
                run.report().losses.push(Loss {
                    column: own.name.clone(),
                    checksum: self.key,
                    cause: Cause::UnknownKey,
                    values,
                });
                run.note(format!("values of key {} remain, which `dbcrypt recover` can save only while it is kept", self.key));
            }
        }
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, plan: &mut Plan<'_>) -> Result<(), Error> {
        self.preview(run, plan).await?;
        retrying!(run.db, async {
            let lock = state::lock(run.db).await?;
            let db = lock.db();
            if let Some(record) =
                keys::load(db).await?.iter().find(|record| record.checksum == self.key)
            {
                kept::wipe(&lock, record).await?;
            }
            run.committing(run.db);
            lock.commit().await
        })?;
        run.report().forgotten = vec![self.key];
        Ok(())
    }
}
