//! Turns columns back into plaintext.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::database::Class;
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::state::catalog::{self, Pin, StoredAs};
use dbcrypt_core::state::leases::{self, Lease};
use dbcrypt_core::{Keyring, startup::scope, state};
use sea_orm::DbErr;
use sea_orm::prelude::Uuid;
use sha2::{Digest, Sha256};

use super::{guard, looks_encrypted, unreadable, without_keys};
use crate::columns::{Columns, EncryptedColumn};
use crate::engine::{Conversion, Task, Verdict, converge};
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{EncryptColumns, Error, FaultCause, inspect::instances};

/// Decrypts columns in place, removes their guards, and takes them out of the catalog.
///
/// As a migration, its `down` encrypts the named columns again.
#[derive(Clone, Debug)]
#[must_use]
pub struct DecryptColumns {
    pub(super) settings: Settings,
    pub(super) columns: Vec<String>,
}

options!(DecryptColumns: keys, pace, watch, dry_run);
operation!(DecryptColumns, down: |this, db| {
    if this.columns.is_empty() {
        return Err(DbErr::Migration("decrypting all columns cannot be undone: name them with `column`".into()));
    }
    run::as_migration(EncryptColumns::with(this.settings.clone(), this.columns.clone()).run_on(db).await)
});

impl DecryptColumns {
    /// Decrypts every encrypted column. `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self { settings: Settings::named(name), columns: Vec::new() }
    }

    /// Limits it to this `TABLE.COLUMN`, and any others named so.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }

    fn operation(&self) -> &'static str {
        "decrypt"
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        let mut plan = retrying!(db, self.plan(run))?;
        plan.announce(run, db).await?;
        plan.require_transactions("a rewrite could lose a concurrent write")?;
        let Some(keyring) = run::keys(&self.settings)? else {
            return without_keys(run, &plan, |target| looks_encrypted(db, target)).await;
        };
        let objection = |lease: &Lease, own: bool| {
            let strict = |target: &&EncryptedColumn| {
                lease.usage(&target.entry.name).is_some_and(|usage| !usage.accept_plaintext)
            };
            let name = &plan.targets().find(strict).filter(|_| !own)?.entry.name;
            Some(format!(
                "could not read {name} as plaintext; stop it, or deploy the field with #[encrypted(write_plaintext)]"
            ))
        };
        instances::wait(run, &objection).await?;
        if !self.settings.dry_run {
            run.begin().await?;
            for unit in &plan.units {
                for target in &unit.targets {
                    if guard::remove(db, &unit.table, &target.column).await? {
                        run.note(format!("removed the guard of {}", target.entry.name));
                    }
                }
            }
        }
        let conversions = plan.units.iter().map(|unit| {
            let work = unit.targets.iter().map(|target| {
                (work(db, &keyring, target), target.is_pinned().then_some(Pin::Plaintext))
            });
            Conversion { table: &unit.table, work: work.collect(), key: None }
        });
        converge(run, db, &conversions.collect::<Vec<_>>(), false).await?;
        if run.is_clean() && !self.settings.dry_run {
            retrying!(db, forget(run, &plan))?;
        }
        Ok(())
    }

    /// A named column that is outside the catalog and holds no ciphertext is done already.
    async fn plan(&self, run: &Run<'_>) -> Result<Columns, Error> {
        let db = run.db;
        let plan = Columns::load(db, &self.settings).await?;
        let mut names = Vec::new();
        for name in &self.columns {
            let (table, column) = crate::columns::locate(db, &name.parse()?).await?;
            let is_cataloged = plan.find(&table.name, &column.name).is_some();
            if is_cataloged
                || column.holds_values()
                    && !state::counts::sample(db, &table, &column, None).await?.is_empty()
            {
                names.push(name.clone());
            } else {
                run.note(format!("{name} is not encrypted"));
            }
        }
        if names.is_empty() && !self.columns.is_empty() {
            Ok(Columns::default())
        } else {
            plan.narrow(db, &names).await
        }
    }
}

fn work<'a>(db: Db<'_>, keyring: &Keyring, target: &'a EncryptedColumn) -> Task<'a> {
    let cipher = ColumnCipher::new(keyring, &target.entry.label);
    let holds_nul = db.values().text_holds_nul();
    // A secret may itself look like a stored value, and must not be decrypted a second time.
    let lookalikes = Mutex::new(HashSet::new());
    let visit = move |cell: &Cell, _: &_| {
        let stored = cell.bytes().unwrap_or_default();
        let Some(header) = Header::parse(&stored) else { return Verdict::Good };
        let mut lookalikes = lookalikes.lock().unwrap_or_else(PoisonError::into_inner);
        if !lookalikes.is_empty() && lookalikes.contains(&Sha256::digest(&stored)) {
            return Verdict::Good;
        }
        let plaintext = match cipher.open(&stored) {
            Ok(plaintext) => plaintext,
            Err(error) => return unreadable(error),
        };
        if Header::parse(&plaintext).is_some() {
            lookalikes.insert(Sha256::digest(&plaintext));
        }
        // Outside text columns, SeaORM keeps a UUID as its 16 bytes.
        let is_uuid =
            target.entry.stored_as == Some(StoredAs::Uuid) && target.column.class != Class::Text;
        let cell = match Uuid::try_parse_ascii(&plaintext).ok().filter(|_| is_uuid) {
            Some(uuid) => target.cell(uuid.as_bytes().to_vec(), Storage::Binary),
            None => target.cell(plaintext, header.storage),
        };
        match cell {
            Some(Cell::Text(text)) if !holds_nul && text.contains('\0') => {
                Verdict::Fault(FaultCause::NotText, None)
            }
            Some(cell) => Verdict::Set(cell),
            None => Verdict::Fault(FaultCause::NotText, None),
        }
    };
    Task {
        target,
        visit: Box::new(visit),
        candidates: Some(looks_encrypted(db, target)),
        sibling: None,
    }
}

/// Takes the columns out of the catalog, unless an instance may still encrypt into one.
async fn forget(run: &Run<'_>, plan: &Columns) -> Result<(), Error> {
    let transaction = state::lock(run.db).await?;
    let db = Db::from(&transaction);
    let (leases, process) = (leases::live(db).await?, scope::process()?);
    for name in plan.targets().flat_map(EncryptedColumn::names) {
        let encrypts = |lease: &&Lease| {
            lease.process != process
                && lease.usage(name).is_some_and(|usage| !usage.write_plaintext)
        };
        match leases.iter().find(encrypts) {
            Some(lease) => run.note(format!("instance {} still encrypts {name}, so it stays in the catalog; decrypt it again afterwards", lease.name)),
            None => catalog::remove(db, name).await?,
        }
    }
    Ok(transaction.commit().await?)
}
