//! Adds a stray column to the catalog.

use dbcrypt_core::ColumnName;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::format::Kind;
use dbcrypt_core::startup::reconcile;
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{self, counts};

use crate::Error;
use crate::columns::{self as plan, Columns};
use crate::run::{self, Run};
use crate::settings::{Settings, operation, options};

/// Adds a column that no entity declares, such as an archive copy, to the catalog, so that
/// rotations cover it. If keys are configured, the label is tried on its values first.
#[derive(Clone, Debug)]
#[must_use]
pub struct RegisterColumn {
    settings: Settings,
    column: String,
    label: String,
}

options!(RegisterColumn: keys);
operation!(RegisterColumn, down: |_this, _db| Ok(()));

impl RegisterColumn {
    /// `name` is the migration's. `label` is that of the column the values were copied from.
    pub fn new(
        name: impl Into<String>,
        column: impl Into<String>,
        label: impl Into<String>,
    ) -> Self {
        Self { settings: Settings::named(name), column: column.into(), label: label.into() }
    }

    fn operation(&self) -> &'static str {
        "register"
    }

    async fn execute(&self, run: &Run<'_>) -> Result<(), Error> {
        let (db, label) = (run.db, &self.label);
        let (table, column) = plan::locate(db, &self.column.parse::<ColumnName>()?).await?;
        let name = table.name_of(&column.name);
        let refuse = |why: &str| Err(Error::refused(format!("cannot register {name}: {why}")));
        if label.is_empty() {
            return refuse("the label is empty");
        }
        if !column.holds_values() || column.generated || column.primary > 0 {
            return refuse(
                "only a plain text or binary column can be rotated. Remove the values from it, or pass --ignore to the rotation",
            );
        }
        if table.key.is_empty() {
            return refuse(&format!("table {} has no primary key; add one", table.short_name()));
        }
        let known = Columns::load(db, &self.settings)
            .await?
            .find(&table.name, &column.name)
            .map(|target| target.entry.clone());
        let (values, counts) = (
            counts::sample(db, &table, &column, None).await?,
            counts::take(db, &table, &column).await?,
        );
        let is_proven = match run::keys(&self.settings)? {
            Some(keyring) if !values.is_empty() => {
                let cipher = ColumnCipher::new(&keyring, label);
                if let Some(Err(error)) =
                    values.iter().map(|value| cipher.open(value)).reduce(Result::or)
                {
                    let entries = plan::entries(db, &self.settings).await?;
                    return match reconcile::label_of(&values, entries.iter(), &keyring) {
                        Some(right) => {
                            refuse(&format!("its values are under the label \"{right}\""))
                        }
                        None => refuse(&format!(
                            "under that label a value does not decrypt: {}",
                            error.cause
                        )),
                    };
                }
                true
            }
            _ => false,
        };
        if !is_proven {
            if known.as_ref().is_some_and(|known| known.label != *label) {
                return refuse(
                    "the catalog has it under another label, and no value proves the new one",
                );
            }
            run.note(format!("the label was not tried on {name}: no key is configured, or no cell is one whole value"));
        }
        let searchable =
            counts.encrypted.iter().any(|(header, _)| header.kind() == Some(Kind::Searchable));
        let entry = known.unwrap_or_else(|| Entry::new(name.clone(), String::new(), searchable));
        // A column that nothing encrypts may well hold plaintext too, and that must not block rotation.
        let entry = Entry {
            label: label.clone(),
            accept_plaintext: entry.accept_plaintext || counts.plaintext > 0,
            ..entry
        };

        run.begin().await?;
        let transaction = state::lock(db).await?;
        catalog::save((&transaction).into(), &entry).await?;
        transaction.commit().await?;
        run.note(format!("{name} is in the catalog, with the label \"{label}\""));
        Ok(())
    }
}
