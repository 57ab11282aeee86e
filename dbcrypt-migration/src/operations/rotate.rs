//! Brings every value under the first key, proves it, and retires the other keys.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::sql::{Db, Failure};
use dbcrypt_core::state::catalog::{self, Entry, Pin};
use dbcrypt_core::state::leases::{self, Lease};
use dbcrypt_core::state::{self, census, keys};
use dbcrypt_core::{Cause, Checksum, Keyring};

use super::{looks_encrypted, seal, unreadable, without_keys};
use crate::engine::{Conversion, Verdict, Work, converge};
use crate::error::retrying;
use crate::plan::{self, Plan, Target, Unit};
use crate::run::{self, Run};
use crate::scan::{self, Scan};
use crate::settings::{Settings, operation, options};
use crate::{Error, instances};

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
        let mut plan = retrying!(db, Plan::load(db, &self.settings))?;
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
        plan.note_triggers(run);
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

struct Rotation<'a> {
    options: &'a RotateKeys,
    run: &'a Run<'a>,
    keyring: &'a Keyring,
    ignored: &'a [dbcrypt_core::ColumnName],
    /// Old keys that some value was under.
    met: Mutex<BTreeSet<Checksum>>,
}

impl Rotation<'_> {
    fn key(&self) -> Checksum {
        self.keyring.first().checksum()
    }

    fn old_keys(&self) -> Vec<Checksum> {
        self.keyring.checksums().split_off(1)
    }

    fn objection(&self, plan: &Plan, lease: &Lease, own: bool) -> Option<String> {
        let (key, old) = (self.key(), lease.write_key);
        let disagrees = |target: &&Target| {
            lease
                .usage(&target.entry.name)
                .is_some_and(|usage| usage.searchable != target.entry.searchable)
        };
        if self.options.rehearsal {
            None
        } else if self.options.atomic && !own {
            Some("is running; stop it, or rotate online".into())
        } else if old != key {
            instances::lacks(lease, key)
                .or(Some(format!("still writes with key {old}; make {key} its first key")))
        } else {
            let name = &plan.targets().find(disagrees)?.entry.name;
            Some(format!("has another `searchable` setting for {name}; finish the deploy first"))
        }
    }

    async fn preview(&self, plan: &Plan) -> Result<(), Error> {
        let (run, db) = (self.run, self.run.db);
        converge(run, db, &self.conversions(db, plan).await?, false).await?;
        let mut findings = self.scan(plan).run(run, db).await?;
        findings.retain(|finding| !finding.cataloged);
        run.report().findings = findings;
        self.old_keys()
            .iter()
            .for_each(|key| run.note(format!("key {key} would no longer be needed")));
        Ok(())
    }

    async fn online(&self) -> Result<(), Error> {
        let (run, db) = (self.run, self.run.db);
        let closed = retrying!(db, async {
            let transaction = state::lock(db).await?;
            let closed = self.close_old_keys((&transaction).into()).await?;
            transaction.commit().await.map(|()| closed).map_err(Error::from)
        })?;
        let plan = retrying!(db, self.plan(db))?;
        let objection = |lease: &Lease, own| self.objection(&plan, lease, own);
        // An instance may have started between the first look and the closing.
        instances::wait(run, &objection).await?;
        run.pace.set_alone(retrying!(db, leases::live(db))?.is_empty());
        self.rewrite_and_prove(db, &plan).await?;
        if !run.is_clean() {
            return Ok(());
        }
        let retired = retrying!(db, async {
            let transaction = state::lock(db).await?;
            instances::check((&transaction).into(), &objection).await?;
            let retired = self.retire((&transaction).into(), &plan, &closed).await?;
            transaction.commit().await.map(|()| retired).map_err(Error::from)
        })?;
        run.report().retired = retired;
        Ok(())
    }

    async fn all_at_once(&self) -> Result<(), Error> {
        let run = self.run;
        // The state lock also keeps applications from starting.
        let transaction = state::lock(run.db).await?;
        let db = Db::from(&transaction);
        let attempt = async {
            let closed = self.close_old_keys(db).await?;
            let plan = self.plan(db).await?;
            instances::check(db, &|lease, own| self.objection(&plan, lease, own)).await?;
            let locks = plan
                .units
                .iter()
                .filter_map(|unit| db.dialect().exclude_writers(&unit.table.quoted));
            for statement in db
                .dialect()
                .lock_timeout()
                .map(String::from)
                .into_iter()
                .chain(locks)
                .collect::<Vec<_>>()
            {
                db.run(&statement).await?;
            }
            self.rewrite_and_prove(db, &plan).await?;
            let retired =
                if run.is_clean() { Some(self.retire(db, &plan, &closed).await?) } else { None };
            Ok::<_, Error>((plan, retired))
        };
        let (plan, retired) = match attempt.await {
            Ok((plan, Some(retired))) => (plan, retired),
            failed => {
                run.report().forget_changes();
                run.note("rolled back: nothing was changed".into());
                // If this fails the connection is gone, which rolls back too.
                let _ = transaction.rollback().await;
                return failed.map(drop);
            }
        };
        transaction.commit().await.inspect_err(|_| run.report().forget_changes())?;
        run.report().retired = retired;
        for conversion in self.conversions(run.db, &plan).await? {
            if conversion.check(run, run.db).await?.changed() > 0 {
                let table = conversion.table.short_name();
                run.problem(format!(
                    "committed, but {table} has since been written with an old key; rotate again"
                ));
            }
        }
        Ok(())
    }

    /// The plan as it is once this program's fields are recorded.
    async fn plan(&self, db: Db<'_>) -> Result<Plan, Error> {
        let mut plan = Plan::load(db, &self.options.settings).await?;
        plan.announce(self.run, db).await?;
        Ok(plan)
    }

    /// Returns the key records as they then are.
    async fn close_old_keys(&self, db: Db<'_>) -> Result<Vec<keys::Record>, Error> {
        plan::record(db, &self.options.settings, self.keyring).await?;
        for key in self.old_keys() {
            keys::close(db, key).await?;
        }
        // These have no values to move along with their pin.
        for entry in Plan::load(db, &self.options.settings).await?.without_values() {
            if matches!(entry.pin, Some(Pin::Key(_))) {
                catalog::set_pin(db, &entry.name, Some(Pin::Key(self.key()))).await?;
            }
        }
        Ok(keys::load(db).await?)
    }

    fn scan<'a>(&'a self, plan: &'a Plan) -> Scan<'a> {
        Scan { plan, keys: self.old_keys(), ignored: self.ignored, verified: true }
    }

    async fn rewrite_and_prove(&self, db: Db<'_>, plan: &Plan) -> Result<(), Error> {
        let run = self.run;
        let conversions = self.conversions(db, plan).await?;
        for round in 0..LATE_ROUNDS {
            converge(run, db, &conversions, round > 0).await?;
            let verified = run.report().failed() == 0 && run.report().problems.is_empty();
            let mut findings = self.scan(plan).run(run, db).await?;
            // What verification has reported needs no second mention.
            findings.retain(|finding| verified || !finding.cataloged);
            let late = findings.iter().any(|finding| finding.cataloged);
            run.report().findings = findings;
            if !late {
                break;
            }
        }
        Ok(())
    }

    async fn conversions<'a>(
        &'a self,
        db: Db<'_>,
        plan: &'a Plan,
    ) -> Result<Vec<Conversion<'a>>, Error> {
        let mut conversions = Vec::new();
        for unit in &plan.units {
            let mut work = Vec::new();
            for target in &unit.targets {
                work.push((self.work(db, target), self.new_pin(db, unit, target).await?));
            }
            conversions.push(Conversion { table: &unit.table, work, key: Some(self.key()) });
        }
        Ok(conversions)
    }

    fn work<'a>(&'a self, db: Db<'_>, target: &'a Target) -> Work<'a> {
        let (cipher, key) = (ColumnCipher::new(self.keyring, &target.entry.label), self.key());
        let visit = move |cell: &dbcrypt_core::sql::Cell, _: &_| {
            let stored = cell.bytes().unwrap_or_default();
            match (cipher.open(&stored), Header::parse(&stored)) {
                (Ok(plaintext), Some(header)) if !target.is_current(header, key) => {
                    self.met.lock().unwrap_or_else(PoisonError::into_inner).insert(header.checksum);
                    seal(&cipher, target, &plaintext, header.storage)
                }
                (Ok(_), _) => Verdict::Good,
                (Err(error), _)
                    if error.cause == Cause::NotEncrypted && target.entry.accept_plaintext =>
                {
                    Verdict::Skip
                }
                (Err(error), _) => unreadable(error),
            }
        };
        Work {
            target,
            visit: Box::new(visit),
            candidates: Some(target.is_stale_sql(db, &[key])),
            sibling: None,
        }
    }

    async fn new_pin(
        &self,
        db: Db<'_>,
        unit: &Unit,
        target: &Target,
    ) -> Result<Option<Pin>, Error> {
        let wanted = Pin::Key(self.key());
        Ok(match target.entry.pin {
            _ if !target.is_pinned() => None,
            Some(Pin::Plaintext) => None,
            Some(pin) if pin == wanted && !target.entry.pending => None,
            Some(Pin::Key(_)) => Some(wanted),
            // While plaintext remains, only `encrypt` can make the column uniform.
            Some(Pin::Blocked) | None => {
                let census = retrying!(db, census::take(db, &unit.table, &target.column))?;
                Some(if census.plaintext == 0 { wanted } else { Pin::Blocked })
            }
        })
    }

    /// Call it under the state lock. `closed` is what `close_old_keys` returned.
    async fn retire(
        &self,
        db: Db<'_>,
        plan: &Plan,
        closed: &[keys::Record],
    ) -> Result<Vec<Checksum>, Error> {
        let key = self.key();
        if !keys::is_open(db, key).await? {
            return Err(Error::refused(format!(
                "another operation is retiring key {key}, so no key was retired; see `dbcrypt status`"
            )));
        }
        let (now, mut retired) = (keys::load(db).await?, Vec::new());
        for old in self.old_keys() {
            let was_met = self.met.lock().unwrap_or_else(PoisonError::into_inner).contains(&old);
            let mark = |records: &[keys::Record]| {
                records
                    .iter()
                    .find(|record| record.checksum == old)
                    .map(|record| record.closed_by.clone())
            };
            let is_retired = now.iter().any(|record| record.checksum == old && !record.is_active());
            match (mark(closed), mark(&now)) {
                // It may be staged for the next rotation, and a retired key can never write.
                (None, None) if !was_met => {
                    self.run.note(format!("key {old} has never been used here, so it is not needed and was not retired"));
                    continue;
                }
                (None, None) => keys::record(db, self.keyring, old).await?,
                (before, after) if before == after || is_retired => {}
                _ => {
                    return Err(Error::refused(format!(
                        "an instance or another rotation wrote with key {old} meanwhile, so no key was retired; see `dbcrypt status`"
                    )));
                }
            }
            keys::retire(db, old).await?;
            retired.push(old);
        }
        for target in plan.targets() {
            catalog::clear_pending(db, &target.entry).await?;
        }
        let is_behind = |entry: &Entry| matches!(entry.pin, Some(Pin::Key(pinned)) if retired.contains(&pinned));
        if let Some(entry) = catalog::load(db).await?.into_iter().find(is_behind) {
            return Err(Error::refused(format!(
                "{} was pinned to an old key meanwhile; rotate again",
                entry.name
            )));
        }
        db.run("DELETE FROM dbcrypt_work").await?;
        Ok(retired)
    }
}
