//! Removes what a lost key held.

mod effects;

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::startup::reconcile::{self, Tables};
use dbcrypt_core::state::catalog::{self, Pin};
use dbcrypt_core::state::leases::Lease;
use dbcrypt_core::state::{self, keys};
use dbcrypt_core::{Cause, Checksum, Keyring};
use sea_orm::{DbErr, IsolationLevel};

use super::{looks_encrypted, unreadable};
use crate::columns::{Columns, EncryptedColumn};
use crate::engine::{Pass, Task, Verdict};
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{Error, inspect::instances};
use effects::Reach;

/// Removes, in one transaction, the values that no configured key opens, and retires the keys that
/// are not configured. A nullable column is set to NULL; otherwise the row goes, and its dependents
/// as the foreign keys say.
///
/// Use [`dry_run`](Self::dry_run) first: it does all of this, counts, and rolls back.
#[derive(Clone, Debug)]
#[must_use]
pub struct PurgeUnreadable {
    settings: Settings,
    all: bool,
    choices: Vec<(String, PurgeAction)>,
}

/// What a purge does with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PurgeAction {
    /// Sets it to NULL.
    SetNull,
    /// Deletes its row.
    DeleteRow,
}

options!(PurgeUnreadable: keys, watch, dry_run);
operation!(PurgeUnreadable, down: |_this, _db| Err(DbErr::Migration("a purge cannot be undone".into())));

impl PurgeUnreadable {
    /// `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), all: false, choices: Vec::new() }
    }

    /// Removes every encrypted value and retires every key. It needs no key.
    pub fn all(mut self) -> Self {
        self.all = true;
        self
    }

    /// Chooses the action for one `TABLE.COLUMN`.
    pub fn action(mut self, column: impl Into<String>, action: PurgeAction) -> Self {
        self.choices.push((column.into(), action));
        self
    }

    fn operation(&self) -> &'static str {
        "purge"
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        let mut plan = retrying!(db, Columns::load(db, &self.settings))?;
        plan.announce(run, db).await?;
        let keyring = if self.all { None } else { run::keys(&self.settings)? };
        if !self.all && keyring.is_none() {
            for unit in &plan.units {
                if unit.any(db, |target| looks_encrypted(db, target)).await? {
                    return Err(Error::refused(
                        "no key is configured in DBCRYPT_KEYS, so nothing can be told from what is lost. Set the keys \
                         that remain, or a new one; to remove everything encrypted, pass --all",
                    ));
                }
            }
            run.note("no key is configured, and no value needs one".into());
            return Ok(());
        }
        if let Some(keyring) = keyring.as_ref().filter(|_| !self.settings.catalog_only)
            && state::is_installed(db).await?
        {
            // After a rename every value fails to open, and none is lost.
            reconcile::check(
                db,
                &Tables::of_registry(db).await?,
                &catalog::load(db).await?,
                keyring,
            )
            .await?;
        }
        if !run.is_clean() {
            return Ok(());
        }
        let actions = self.actions(db, &plan).await?;
        let kept = keyring.as_ref().map(Keyring::checksums).unwrap_or_default();
        let objection = |lease: &Lease, own: bool| {
            let held = lease.keys.iter().find(|key| !own && !kept.contains(key))?;
            Some(format!(
                "is running with key {held}, so that key is not lost; rotate from that instance, or stop it"
            ))
        };
        instances::wait(run, &objection).await?;
        if !self.settings.dry_run {
            run.begin().await?;
        }
        let purged = retrying!(db, self.purge(run, &plan, keyring.as_ref(), &actions));
        purged.inspect_err(|_| run.report().forget_changes())
    }

    /// The action for each of the plan's targets, in order.
    async fn actions(&self, db: Db<'_>, plan: &Columns) -> Result<Vec<PurgeAction>, Error> {
        let mut chosen = Vec::new();
        for (name, action) in &self.choices {
            let (table, column) = crate::columns::locate(db, &name.parse()?).await?;
            let refuse = |why| Error::refused(format!("{name} {why}"));
            let target = plan
                .find(&table.name, &column.name)
                .ok_or_else(|| refuse("is not an encrypted column"))?;
            if *action == PurgeAction::SetNull && !column.nullable {
                return Err(refuse("is NOT NULL, so it cannot be set to NULL"));
            }
            if chosen.iter().any(|(known, other)| *known == &target.entry.name && other != action) {
                return Err(refuse("is given two actions"));
            }
            chosen.push((&target.entry.name, *action));
        }
        let action = |target: &EncryptedColumn| match chosen
            .iter()
            .find(|(name, _)| **name == target.entry.name)
        {
            Some((_, action)) => *action,
            None if target.column.nullable => PurgeAction::SetNull,
            None => PurgeAction::DeleteRow,
        };
        Ok(plan.targets().map(action).collect())
    }

    async fn purge(
        &self,
        run: &Run<'_>,
        plan: &Columns,
        keyring: Option<&Keyring>,
        actions: &[PurgeAction],
    ) -> Result<(), Error> {
        run.report().forget_changes();
        let reach = Reach::of(run.db, plan).await?;
        // One snapshot, so that the counts show this transaction's doing alone.
        let transaction = match state::is_installed(run.db).await? {
            true => state::lock_at(run.db, IsolationLevel::RepeatableRead).await?,
            false => run.db.begin_at(IsolationLevel::RepeatableRead).await?,
        };
        let db = Db::from(&transaction);
        if let Some(why) = db.rewriting().begin_deletes(db).await? {
            return Err(Error::refused(why));
        }
        let before = reach.measure(db).await?;
        let work: Vec<_> = plan
            .targets()
            .zip(actions)
            .map(|(target, action)| work(db, target, keyring, *action))
            .collect();
        for unit in reach.children_first(plan) {
            let own = work
                .iter()
                .filter(|work| unit.targets.iter().any(|target| std::ptr::eq(target, work.target)));
            let pass = Pass { writes: true, ..Pass::reading(&unit.table, own.collect::<Vec<_>>()) };
            let tally = pass.tally(run, db).await?;
            tally.report_changes(run, &pass);
            tally.report_checks(run, db, &pass).await?;
        }
        let tables = reach.compare(&before, &reach.measure(db).await?)?;
        run.report().tables = tables;
        if self.settings.dry_run || !run.is_clean() {
            if !self.settings.dry_run {
                run.report().forget_changes();
            }
            return Ok(transaction.rollback().await?);
        }
        let retired = retire_lost_keys(db, keyring).await?;
        transaction.commit().await?;
        run.report().retired = retired;
        Ok(())
    }
}

fn work<'a>(
    db: Db<'_>,
    target: &'a EncryptedColumn,
    keyring: Option<&Keyring>,
    action: PurgeAction,
) -> Task<'a> {
    let cipher = keyring.map(|keyring| ColumnCipher::new(keyring, &target.entry.label));
    let visit = move |cell: &Cell, _: &_| {
        let stored = cell.bytes().unwrap_or_default();
        match cipher.as_ref().map(|cipher| cipher.open(&stored)) {
            _ if Header::parse(&stored).is_none() => Verdict::Skip,
            Some(Ok(_)) => Verdict::Good,
            // A later version may read it.
            Some(Err(error)) if matches!(error.cause, Cause::ReservedKind(_)) => unreadable(error),
            _ if action == PurgeAction::SetNull => Verdict::Null,
            _ => Verdict::DeleteRow,
        }
    };
    Task {
        target,
        visit: Box::new(visit),
        candidates: Some(looks_encrypted(db, target)),
        sibling: None,
    }
}

async fn retire_lost_keys(db: Db<'_>, keyring: Option<&Keyring>) -> Result<Vec<Checksum>, Error> {
    let kept = keyring.map(Keyring::checksums).unwrap_or_default();
    let records = keys::load(db).await?;
    let lost: Vec<_> = records
        .iter()
        .filter(|key| key.is_active() && !kept.contains(&key.checksum))
        .map(|key| key.checksum)
        .collect();
    for key in &lost {
        keys::retire(db, *key).await?;
    }
    // Such a column is empty now, and the next start pins it anew.
    for entry in catalog::load(db).await? {
        if matches!(entry.pin, Some(Pin::Key(key)) if lost.contains(&key)) {
            catalog::set_pin(db, &entry.name, None).await?;
        }
    }
    Ok(lost)
}
