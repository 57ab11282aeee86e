//! Encrypts columns in place, from plaintext or from another tool's ciphertext.

mod columns;
#[cfg(feature = "import")]
mod importing;

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::state::catalog::{self, Pin};
use dbcrypt_core::{Cause, Keyring, state};

use super::{seal, unreadable, without_keys};
use crate::columns::{self as plan, Columns, EncryptedColumn, EncryptedTable};
use crate::engine::{Conversion, Task, Verdict, converge};
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{DecryptColumns, Error, inspect::instances};

/// Encrypts the existing values of columns under the first key, and adds the columns to the
/// catalog. Values that are encrypted already stay as they are, so it can be run again.
///
/// As a migration, its `down` decrypts the columns. An import is not turned back into the other
/// tool's format.
#[derive(Clone, Debug)]
#[must_use]
pub struct EncryptColumns {
    settings: Settings,
    columns: Vec<String>,
    label: Option<String>,
    searchable: bool,
    alter: bool,
    #[cfg(feature = "import")]
    import: importing::Import,
}

options!(EncryptColumns: keys, pace, watch, dry_run);
operation!(EncryptColumns, down: |this, db| {
    // With no columns named, a decryption would take them all.
    this.require_columns()?;
    run::as_migration(DecryptColumns { settings: this.settings.clone(), columns: this.columns.clone() }.run_on(db).await)
});

impl EncryptColumns {
    /// `name` is the migration's. Name the columns with [`column`](Self::column).
    pub fn new(name: impl Into<String>) -> Self {
        Self::with(Settings::named(name), Vec::new())
    }

    pub(super) fn with(settings: Settings, columns: Vec<String>) -> Self {
        Self {
            settings,
            columns,
            label: None,
            searchable: false,
            alter: false,
            #[cfg(feature = "import")]
            import: importing::Import::default(),
        }
    }

    /// Adds a `TABLE.COLUMN`. If registry or catalog has it, its label and kind come from there.
    pub fn column(mut self, column: impl Into<String>) -> Self {
        self.columns.push(column.into());
        self
    }

    /// The label, for a single column that no entity declares yet.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = Some(label.into());
        self
    }

    /// Encrypts as `#[encrypted(searchable)]` does, for columns that no entity declares yet.
    pub fn searchable(mut self) -> Self {
        self.searchable = true;
        self
    }

    /// Runs the `ALTER` statements that columns need, instead of failing with them. They lock the
    /// table, and a running application may not expect the new type.
    pub fn alter_columns(mut self) -> Self {
        self.alter = true;
        self
    }

    fn operation(&self) -> &'static str {
        #[cfg(feature = "import")]
        if self.import.is_set() {
            return "import";
        }
        "encrypt"
    }

    fn require_columns(&self) -> Result<(), Error> {
        match (self.columns.len(), &self.label) {
            (0, _) => Err(Error::refused("name at least one column to encrypt")),
            (2.., Some(_)) => {
                Err(Error::refused("a label belongs to one column; encrypt them one at a time"))
            }
            (_, Some(label)) if label.is_empty() => Err(Error::refused("the label is empty")),
            _ => Ok(()),
        }
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let db = run.db;
        self.require_columns()?;
        let plan = retrying!(db, self.plan(run))?;
        let Some(keyring) = run::keys(&self.settings)? else {
            without_keys(run, &plan, |target| format!("{} IS NOT NULL", target.column.sql)).await?;
            return self.make_room(run, plan, None).await.map(drop);
        };
        let key = keyring.first().checksum();
        run.report().key = Some(key);
        retrying!(db, plan::check(db, &self.settings, &keyring))?;
        instances::wait(run, &|lease, _| instances::lacks(lease, key)).await?;
        #[cfg(feature = "import")]
        self.import.prove_key(run, &plan, &keyring).await?;
        let Some(plan) = self.make_room(run, plan, Some(&keyring)).await? else { return Ok(()) };
        let plan = if self.settings.dry_run {
            plan
        } else {
            run.begin().await?;
            retrying!(db, self.record(run, &keyring))?
        };
        #[cfg(feature = "import")]
        self.import.convert_all_but_the_proof(run, &plan, &keyring).await?;
        let conversions = plan
            .units
            .iter()
            .map(|unit| self.conversion(db, unit, &keyring))
            .collect::<Result<Vec<_>, _>>()?;
        converge(run, db, &conversions, false).await
    }

    /// Catalogs the columns before any value changes, so that a rotation cannot miss them.
    async fn record(&self, run: &Run<'_>, keyring: &Keyring) -> Result<Columns, Error> {
        let transaction = state::lock(run.db).await?;
        let db = Db::from(&transaction);
        plan::record(db, &self.settings, keyring).await?;
        let (plan, recorded) = (self.plan_on(run, db).await?, catalog::load(db).await?);
        for target in plan
            .targets()
            .filter(|target| !recorded.iter().any(|entry| entry.name == target.entry.name))
        {
            catalog::save(db, &target.entry).await?;
        }
        transaction.commit().await?;
        Ok(plan)
    }

    fn conversion<'a>(
        &'a self,
        db: Db<'_>,
        unit: &'a EncryptedTable,
        keyring: &Keyring,
    ) -> Result<Conversion<'a>, Error> {
        let key = keyring.first().checksum();
        let mut work = Vec::new();
        for target in &unit.targets {
            let pin = Some(Pin::Key(key))
                .filter(|pin| target.is_pinned() && target.entry.pin != Some(*pin));
            #[cfg(feature = "import")]
            if let Some(import) = self.import.work(&unit.table, target, keyring, false)? {
                work.push((import, pin));
                continue;
            }
            work.push((from_plaintext(db, target, keyring), pin));
        }
        Ok(Conversion { table: &unit.table, work, key: Some(key) })
    }
}

/// What becomes of a value that is ours already. A unique column must end up under one key.
fn already_ours(
    cipher: &ColumnCipher,
    target: &EncryptedColumn,
    stored: &[u8],
    plaintext: &[u8],
) -> Verdict {
    match Header::parse(stored) {
        Some(header)
            if target.is_pinned() && !target.is_current(header, cipher.first().checksum()) =>
        {
            seal(cipher, target, plaintext, header.storage)
        }
        _ => Verdict::Good,
    }
}

fn storage_of(cell: &Cell) -> Storage {
    if matches!(cell, Cell::Bytes(_)) { Storage::Binary } else { Storage::Text }
}

fn from_plaintext<'a>(db: Db<'_>, target: &'a EncryptedColumn, keyring: &Keyring) -> Task<'a> {
    let cipher = ColumnCipher::new(keyring, &target.entry.label);
    let mut settled = keyring.checksums();
    if target.is_pinned() {
        settled.truncate(1);
    }
    let visit = move |cell: &Cell, _: &_| {
        let stored = cell.bytes().unwrap_or_default();
        match cipher.open(&stored) {
            Ok(plaintext) => already_ours(&cipher, target, &stored, &plaintext),
            Err(error) if error.cause == Cause::NotEncrypted => {
                seal(&cipher, target, &stored, storage_of(cell))
            }
            Err(error) => unreadable(error),
        }
    };
    Task {
        target,
        visit: Box::new(visit),
        candidates: Some(target.is_stale_sql(db, &settled)),
        sibling: None,
    }
}
