//! A rotation's steps, in each mode.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::Header;
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::state::catalog::Pin;
use dbcrypt_core::state::leases::{self, Lease};
use dbcrypt_core::state::{self, counts};
use dbcrypt_core::{Cause, Checksum, ColumnName, Keyring};

use super::RotateKeys;
use crate::columns::{Columns, EncryptedColumn, EncryptedTable};
use crate::engine::{Conversion, Task, Verdict, converge};
use crate::error::retrying;
use crate::operations::{seal, unreadable};
use crate::proof::scan::Scan;
use crate::run::Run;
use crate::{Error, inspect::instances};

/// How often values that only the scan saw, because they came so late, are picked up.
const LATE_ROUNDS: u32 = 3;

pub(super) struct Rotation<'a> {
    pub options: &'a RotateKeys,
    pub run: &'a Run<'a>,
    pub keyring: &'a Keyring,
    pub ignored: &'a [ColumnName],
    /// Old keys that some value was under.
    pub met: Mutex<BTreeSet<Checksum>>,
}

impl Rotation<'_> {
    pub(super) fn key(&self) -> Checksum {
        self.keyring.first().checksum()
    }

    pub(super) fn old_keys(&self) -> Vec<Checksum> {
        self.keyring.checksums().split_off(1)
    }

    pub(super) fn objection(&self, plan: &Columns, lease: &Lease, own: bool) -> Option<String> {
        let (key, old) = (self.key(), lease.write_key);
        let disagrees = |target: &&EncryptedColumn| {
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

    pub(super) async fn preview(&self, plan: &Columns) -> Result<(), Error> {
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

    pub(super) async fn online(&self) -> Result<(), Error> {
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

    pub(super) async fn all_at_once(&self) -> Result<(), Error> {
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
                .filter_map(|unit| db.rewriting().exclude_writers(&unit.table.quoted));
            for statement in db
                .rewriting()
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
    async fn plan(&self, db: Db<'_>) -> Result<Columns, Error> {
        let mut plan = Columns::load(db, &self.options.settings).await?;
        plan.announce(self.run, db).await?;
        Ok(plan)
    }

    fn scan<'a>(&'a self, plan: &'a Columns) -> Scan<'a> {
        Scan { plan, keys: self.old_keys(), ignored: self.ignored, verified: true }
    }

    async fn rewrite_and_prove(&self, db: Db<'_>, plan: &Columns) -> Result<(), Error> {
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
        plan: &'a Columns,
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

    fn work<'a>(&'a self, db: Db<'_>, target: &'a EncryptedColumn) -> Task<'a> {
        let (cipher, key) = (ColumnCipher::new(self.keyring, &target.entry.label), self.key());
        let visit = move |cell: &Cell, _: &_| {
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
        Task {
            target,
            visit: Box::new(visit),
            candidates: Some(target.is_stale_sql(db, &[key])),
            sibling: None,
        }
    }

    async fn new_pin(
        &self,
        db: Db<'_>,
        unit: &EncryptedTable,
        target: &EncryptedColumn,
    ) -> Result<Option<Pin>, Error> {
        let wanted = Pin::Key(self.key());
        Ok(match target.entry.pin {
            _ if !target.is_pinned() => None,
            Some(Pin::Plaintext) => None,
            Some(pin) if pin == wanted && !target.entry.pending => None,
            Some(Pin::Key(_)) => Some(wanted),
            // While plaintext remains, only `encrypt` can make the column uniform.
            Some(Pin::Blocked) | None => {
                let counts = retrying!(db, counts::take(db, &unit.table, &target.column))?;
                Some(if counts.plaintext == 0 { wanted } else { Pin::Blocked })
            }
        })
    }
}
