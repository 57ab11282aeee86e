//! Brings every value under the first key, proves it, and retires the other keys.

mod old_keys;
mod steps;

use std::sync::Mutex;

use dbcrypt_core::Checksum;
use dbcrypt_core::database::{Db, Failure};

use super::{looks_encrypted, without_keys};
use crate::columns::{self as plan, Columns};
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{Error, inspect::instances, proof::scan};
use steps::Rotation;

/// Re-encrypts every column of the registry and the catalog under the first key, verifies every
/// value, searches the rest of the database, and retires the other keys.
///
/// It is a SeaORM migration, and [`run`](Self::run) runs it directly. Its `down` does nothing: to
/// undo a rotation, rotate again.
#[derive(Clone, Debug)]
#[must_use]
pub struct RotateKeys {
    settings: Settings,
    atomic: bool,
    ignored: Vec<String>,
    replacing: Option<String>,
    /// A rehearsal is rolled back, so running instances do not matter to it.
    rehearsal: bool,
}

options!(RotateKeys: keys, pace, watch, dry_run);
operation!(RotateKeys, down: |_this, _db| Ok(()));

impl RotateKeys {
    /// An online rotation. `name` is the migration's, and goes into the audit trail.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            settings: Settings::named(name),
            atomic: false,
            ignored: Vec::new(),
            replacing: None,
            rehearsal: false,
        }
    }

    /// Does everything in one transaction, and refuses while another instance is running.
    pub fn atomic(mut self) -> Self {
        self.atomic = true;
        self
    }

    /// Lets old keys be retired although this column, outside the catalog, may hold their values.
    /// Takes `TABLE.COLUMN` or `TABLE.*`. The audit trail records it.
    pub fn ignore(mut self, column: impl Into<String>) -> Self {
        self.ignored.push(column.into());
        self
    }

    /// Fails while the key with this checksum is still the first, so that a deploy that has not
    /// changed its keys does not record the migration as applied.
    pub fn replacing(mut self, checksum: impl ToString) -> Self {
        self.replacing = Some(checksum.to_string());
        self
    }

    pub(crate) fn rehearsal(self) -> Self {
        Self { rehearsal: true, ..self }
    }

    fn operation(&self) -> &'static str {
        "rotate"
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        let ignored = scan::parse_ignored(&self.ignored)?;
        let replacing: Option<Checksum> = self.replacing.as_deref().map(str::parse).transpose()?;
        if self.atomic {
            refuse_if_locked(db).await?;
        }
        let mut plan = retrying!(db, Columns::load(db, &self.settings))?;
        let Some(keyring) = run::keys(&self.settings)? else {
            return without_keys(run, &plan, |target| looks_encrypted(db, target)).await;
        };
        let key = keyring.first().checksum();
        run.report().key = Some(key);
        if replacing == Some(key) {
            return Err(Error::refused(format!(
                "key {key} is still the first key; put the new key before it"
            )));
        }
        retrying!(db, plan::check(db, &self.settings, &keyring))?;
        plan.announce(run, db).await?;
        plan.require_transactions(
            "a rewrite could lose a concurrent write, and could not be rolled back",
        )?;

        let rotation = Rotation {
            options: self,
            run,
            keyring: &keyring,
            ignored: &ignored,
            met: Mutex::default(),
        };
        instances::wait(run, &|lease, own| rotation.objection(&plan, lease, own)).await?;
        if self.settings.dry_run {
            return rotation.preview(&plan).await;
        }
        run.begin().await?;
        if self.atomic { rotation.all_at_once().await } else { rotation.online().await }
    }
}

async fn refuse_if_locked(db: Db<'_>) -> Result<(), Error> {
    match async { db.begin().await?.rollback().await }.await {
        Err(error) if Failure::of(db, &error) == Failure::Locked => Err(Error::refused(
            "the database file is locked; stop whatever has it open, or rotate online",
        )),
        other => Ok(other?),
    }
}
