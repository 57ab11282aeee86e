//! Brings an erasure store that was restored back into line with the database.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Mutex, PoisonError};

use async_trait::async_trait;
use dbcrypt_core::Cause;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::plural::Count;
use dbcrypt_erasure::Operator;

use crate::apply::Job;
use crate::inspect::Plan;
use crate::operations::Operation;
use crate::operations::methods::{operation, options};
use crate::plan::changes::{Task, Verdict};
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Intent, Request};
use crate::plan::{Effects, NeedsKeys, Reads};
use crate::run::{Run, Settings};
use crate::walk::Pass;
use crate::{Error, FaultCause, LostOwner};

/// What `allow` calls giving new secrets to the owners whose own are lost.
const LOST_SECRETS: &str = "lost-secrets";

/// Makes an erasure store usable again after it was restored from a backup. It repeats the erasures that the
/// backup lacks, and lists the owners whose secrets are lost.
///
/// It falls short as long as such owners have values, and nothing can be written for them. Allow `lost-secrets` to
/// give them new secrets, and `new-store` to begin with a store that has nothing of this database.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Reconcile {
    settings: Settings,
}

options!(Reconcile: keys, erasure_store, pace, watch, dry_run, allow);
operation!(Reconcile);

/// What the store has to take.
struct Findings {
    erased: HashSet<SecretName>,
    lost: Mutex<BTreeMap<SecretName, LostOwner>>,
}

impl Reconcile {
    /// It looks at every encrypted column.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Findings {
    /// Tries each erasable value with the secret that the store has for it.
    async fn of(run: &Run<'_>, plan: &Plan<'_>) -> Result<Self, Error> {
        let findings =
            Self { erased: plan.store()?.undone_erasures(run.db).await?, lost: Mutex::default() };
        for planned in &plan.tables {
            let accepts_loss = run.settings.allows(LOST_SECRETS);
            let tasks: Vec<_> = planned
                .columns
                .iter()
                .filter_map(|own| findings.task(plan, own, accepts_loss))
                .collect();
            let pass = Pass::reading(&planned.table, &tasks);
            pass.tally(run, run.db).await?.report_checks(run, run.db, &pass).await?;
        }
        let mut lost: Vec<_> = findings
            .lost
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .values()
            .cloned()
            .collect();
        lost.sort_by_cached_key(|own| (own.kind.clone(), own.owner.len(), own.owner.clone()));
        run.report().lost_owners = lost;
        run.doubt(plan.gaps());
        Ok(findings)
    }

    fn task<'a>(
        &'a self,
        plan: &'a Plan<'_>,
        column: &'a EncryptedColumn,
        accepts_loss: bool,
    ) -> Option<Task<'a>> {
        let cipher = ColumnCipher::new(plan.keyring.as_ref()?, &column.entry.label);
        let task = Task::new(column, move |cell, row| {
            let mut contents = match cipher.open_whole(&cell.bytes().unwrap_or_default()) {
                Ok(contents) => contents,
                // It may be erasable, and its secret would then be replaced unnoticed.
                Err(error) if error.cause == Cause::UnknownKey => {
                    return Verdict::Fault(FaultCause::Unreadable(error.cause), error.checksum);
                }
                Err(_) => return Verdict::Skip,
            };
            let Some(name) = contents.inner.map(|layer| layer.name) else { return Verdict::Skip };
            match row.secrets.open(&mut contents) {
                _ if self.erased.contains(&name) => Verdict::Erased,
                Ok(()) => Verdict::Good,
                Err(Cause::Erased) => Verdict::Erased,
                Err(cause) => {
                    let owner = String::from_utf8_lossy(&contents.owner.unwrap_or_default()).into();
                    let new = LostOwner {
                        kind: column.entry.erasable().map(Into::into),
                        owner,
                        values: 0,
                    };
                    self.lost
                        .lock()
                        .unwrap_or_else(PoisonError::into_inner)
                        .entry(name)
                        .or_insert(new)
                        .values += 1;
                    if accepts_loss {
                        Verdict::Skip
                    } else {
                        Verdict::Fault(FaultCause::Unreadable(cause), None)
                    }
                }
            }
        });
        Some(task.with_secrets(plan, None))
    }

    fn erasures(&self) -> Count {
        Count(self.erased.len() as u64, "erasure")
    }
}

#[async_trait]
impl Operation for Reconcile {
    fn operation(&self) -> &'static str {
        "reconcile"
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        let effects = Effects {
            needs_keys: NeedsKeys::Always,
            reads: Reads::Owners,
            reports_gaps: true,
            ..super::EFFECTS
        };
        Ok(Request { intent: Intent::Reconcile, effects, columns: &[] })
    }

    async fn read(&self, run: &Run<'_>, plan: &Plan<'_>) -> Result<(), Error> {
        let findings = Findings::of(run, plan).await?;
        run.note(format!("{} would be repeated", findings.erasures()));
        Ok(())
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let (db, store) = (run.db, job.store()?);
        // An instance may go on writing under a lost secret until it next looks at the store.
        store.outwait_instances().await;
        let findings = Findings::of(run, job).await?;
        let lost = findings.lost.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let accepts_loss = run.settings.allows(LOST_SECRETS);
        let is_blind = !job.gaps().is_empty()
            || run.report().failed() > lost.values().map(|own| own.values).sum();
        if is_blind && !accepts_loss {
            run.note("the store was left as it is, since some values could not be tried".into());
            run.report().lost_owners.clear();
            return Ok(());
        }
        job.check_lease(db).await?;
        run.committing(db);
        let lists = (
            findings.erased.iter().copied().collect(),
            lost.into_keys().filter(|_| !accepts_loss).collect(),
        );
        let note = store.reconcile(db, lists, run.settings.allows(Operator::OWN_DATABASE)).await?;
        run.note(format!("repeated {}", findings.erasures()));
        note.into_iter().for_each(|note| run.note(note));
        Ok(())
    }
}
