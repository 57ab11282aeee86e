//! Retires one key, after proving that nothing uses it.

use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::{self, Pin};
use dbcrypt_core::state::leases::Lease;
use dbcrypt_core::state::{self, keys};

use crate::columns::Columns;
use crate::engine::await_writers;
use crate::error::retrying;
use crate::proof::scan::{self, Scan};
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{Error, inspect::instances};

/// Retires a key that no value and no instance uses, so that applications start without it. The key
/// itself is not needed.
#[derive(Clone, Debug)]
#[must_use]
pub struct RetireKey {
    settings: Settings,
    key: Checksum,
    ignored: Vec<String>,
}

options!(RetireKey: keys, watch);
operation!(RetireKey);

impl RetireKey {
    /// A retirement of the key with this checksum.
    pub fn new(key: Checksum) -> Self {
        Self { settings: Settings::default(), key, ignored: Vec::new() }
    }

    /// As [`RotateKeys::ignore`](crate::RotateKeys::ignore).
    pub fn ignore(mut self, column: impl Into<String>) -> Self {
        self.ignored.push(column.into());
        self
    }

    fn operation(&self) -> &'static str {
        "retire"
    }

    fn objection(&self, lease: &Lease) -> Option<String> {
        (lease.write_key == self.key).then(|| format!("still writes with key {}", self.key))
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let (db, key) = (run.db, self.key);
        let keyring = run::keys(&self.settings)?;
        if keyring.as_ref().is_some_and(|keyring| keyring.first().checksum() == key) {
            return Err(Error::refused(format!(
                "key {key} is the first key, which writes; put another before it"
            )));
        }
        let is_held = keyring.as_ref().is_some_and(|keyring| keyring.checksums().contains(&key));
        if !state::is_installed(db).await? || !is_held && self.mark(db).await?.is_none() {
            return Err(Error::refused(format!(
                "this database has no key {key}; `dbcrypt status` lists its keys"
            )));
        }
        instances::wait(run, &|lease, _| self.objection(lease)).await?;
        run.begin().await?;
        if let Some(keyring) = keyring.filter(|_| is_held) {
            retrying!(db, keys::record(db, &keyring, key))?;
        }
        retrying!(db, keys::close(db, key))?;
        let outcome = self.prove_and_retire(run).await;
        if run.report().retired.is_empty() {
            // The key stays in use, so writers without a lease must not be kept from it.
            let transaction = state::lock(db).await?;
            keys::reopen((&transaction).into(), key).await?;
            transaction.commit().await?;
        }
        outcome
    }

    /// The key's record, if there is one, and what closed it.
    async fn mark(&self, db: Db<'_>) -> Result<Option<Option<String>>, Error> {
        Ok(keys::load(db)
            .await?
            .into_iter()
            .find(|record| record.checksum == self.key)
            .map(|record| record.closed_by))
    }

    async fn prove_and_retire(&self, run: &Run<'_>) -> Result<(), Error> {
        let (db, key) = (run.db, self.key);
        let closed = retrying!(db, self.mark(db))?;
        instances::wait(run, &|lease, _| self.objection(lease)).await?;
        let plan = retrying!(db, Columns::load(db, &self.settings))?;
        await_writers(run, db, &plan.units.iter().map(|unit| &unit.table).collect::<Vec<_>>())
            .await?;
        let ignored = scan::parse_ignored(&self.ignored)?;
        let findings = Scan { plan: &plan, keys: vec![key], ignored: &ignored, verified: false }
            .run(run, db)
            .await?;
        run.report().findings = findings;

        let transaction = state::lock(db).await?;
        let db = Db::from(&transaction);
        for entry in
            catalog::load(db).await?.iter().filter(|entry| entry.pin == Some(Pin::Key(key)))
        {
            run.problem(format!(
                "the unique column {} is still written under key {key}; `dbcrypt rotate` moves it",
                entry.name
            ));
        }
        if closed == Some(None) || self.mark(db).await? != closed {
            run.problem(format!("something wrote with key {key} meanwhile"));
        }
        if run.is_clean() {
            instances::check(db, &|lease, _| self.objection(lease)).await?;
            keys::retire(db, key).await?;
        }
        transaction.commit().await?;
        let retired = run.is_clean().then_some(key);
        run.report().retired.extend(retired);
        Ok(())
    }
}
