//! Decrypts every value.

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::database::Cell;
use dbcrypt_core::{Cause, Keyring, registry};

use super::unreadable;
use crate::columns::{Columns, EncryptedColumn};
use crate::engine::{Conversion, Task, Verdict};
use crate::error::retrying;
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};
use crate::{Error, FaultCause};

/// Decrypts every value of every encrypted column, and fails if one does not decrypt or is
/// plaintext. Where a field is linked into this program, its values must also be of its type.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Verify {
    settings: Settings,
    /// Empty for all.
    pub(crate) columns: Vec<String>,
    /// Lets fields that accept plaintext hold it.
    pub(crate) tolerant: bool,
}

options!(Verify: keys, pace, watch);
operation!(Verify);

impl Verify {
    /// A verification of all columns.
    pub fn new() -> Self {
        Self::default()
    }

    fn operation(&self) -> &'static str {
        "verify"
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let (db, keyring) = (run.db, run::required_keys(&self.settings)?);
        let mut plan =
            retrying!(db, Columns::load(db, &self.settings))?.narrow(db, &self.columns).await?;
        if plan.units.is_empty() && plan.skipped.is_empty() {
            run.note("the catalog has no columns: is this the right database, and has the application started on it?".into());
        }
        plan.announce(run, db).await?;
        for unit in &plan.units {
            let work =
                unit.targets.iter().map(|target| (self.work(&keyring, target), None)).collect();
            Conversion { table: &unit.table, work, key: None }.check(run, db).await?;
        }
        Ok(())
    }

    fn work<'a>(&'a self, keyring: &Keyring, target: &'a EncryptedColumn) -> Task<'a> {
        let cipher = ColumnCipher::new(keyring, &target.entry.label);
        let field = registry::fields()
            .iter()
            .find(|field| !self.settings.catalog_only && *field.name() == target.entry.name);
        let visit = move |cell: &Cell, _: &_| match cipher.open(&cell.bytes().unwrap_or_default()) {
            Ok(plaintext) => match field.is_none_or(|field| field.is_valid(plaintext)) {
                true => Verdict::Good,
                false => Verdict::Fault(FaultCause::Unreadable(Cause::WrongType), None),
            },
            Err(error)
                if error.cause == Cause::NotEncrypted
                    && self.tolerant
                    && target.entry.accept_plaintext =>
            {
                Verdict::Skip
            }
            Err(error) => unreadable(error),
        };
        Task { target, visit: Box::new(visit), candidates: None, sibling: None }
    }
}
