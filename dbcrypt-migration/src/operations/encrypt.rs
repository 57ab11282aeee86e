//! Encrypts columns in place, from plaintext or from another tool's ciphertext.

use async_trait::async_trait;
use dbcrypt_core::cipher::envelope::Padding;
use dbcrypt_core::state::{Binding, Options};

use super::Operation;
use super::methods::{operation, options};
use crate::apply;
use crate::apply::Job;
use crate::plan::changes::Import;
use crate::plan::foreign::Format;
use crate::plan::intent::{Encryption, Intent, Request};
use crate::plan::{Destroys, Effects, NeedsKeys, Reads};
use crate::report::retrying;
use crate::run::Run;
use crate::run::Settings;
use crate::{DecryptColumns, Error, run};
use std::fmt;
use std::sync::{Arc, Mutex};
use zeroize::Zeroizing;

const EFFECTS: Effects = Effects {
    needs_keys: NeedsKeys::ForValues,
    reads: Reads::Owners,
    seals: true,
    adopts: true,
    reassigns: false,
    reveals: false,
    destroys: Destroys::Nothing,
    retires: false,
    catalogs: true,
    defines: false,
    stores_keys: false,
    reports_gaps: false,
};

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
    lowercase: bool,
    pad: Option<u16>,
    bound_to: Option<String>,
    erasable: Option<String>,
    alter: bool,
    import: ImportOptions,
}

options!(EncryptColumns: keys, erasure_store, pace, watch, dry_run, allow);
operation!(EncryptColumns, down: |this, db| {
    // With no columns named, a decryption would take them all.
    this.request()?;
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
            lowercase: false,
            pad: None,
            bound_to: None,
            erasable: None,
            alter: false,
            import: ImportOptions::default(),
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

    /// Also folds every value to lower case, encrypted already or not, as
    /// `#[encrypted(searchable, lowercase)]` does. The original spelling is lost. A column that an
    /// entity declares so is folded without this.
    pub fn lowercase(mut self) -> Self {
        (self.searchable, self.lowercase) = (true, true);
        self
    }

    /// Pads as `#[encrypted(pad = ...)]` does, for columns that no entity declares yet.
    pub fn pad(mut self, bytes: u16) -> Self {
        self.pad = Some(bytes);
        self
    }

    /// Binds each value to its row's `owner` column, for columns that no entity declares yet.
    pub fn bound_to(mut self, owner: impl Into<String>) -> Self {
        self.bound_to = Some(owner.into());
        self
    }

    /// With [`bound_to`](Self::bound_to): makes each value erasable with its owner, who is of this kind.
    pub fn erasable(mut self, kind: impl Into<String>) -> Self {
        self.erasable = Some(kind.into());
        self
    }

    /// Runs the `ALTER` statements that columns need, instead of failing with them. They lock the
    /// table, and a running application may not expect the new type.
    pub fn alter_columns(mut self) -> Self {
        self.alter = true;
        self
    }

    /// Takes the columns to hold another tool's ciphertext. A value that does not decrypt is
    /// reported and left alone.
    #[cfg(feature = "import")]
    pub fn from_format(mut self, format: impl Format + 'static) -> Self {
        self.import.format = Some(Arc::new(format));
        self
    }

    /// The plaintext of any one value, at least four bytes long. A format without authentication
    /// writes nothing until a value has decrypted to it.
    #[cfg(feature = "import")]
    pub fn known_plaintext(mut self, plaintext: impl Into<Vec<u8>>) -> Self {
        self.import.known = Some(Zeroizing::new(plaintext.into()));
        self
    }
}

#[async_trait]
impl Operation for EncryptColumns {
    fn operation(&self) -> &'static str {
        if self.import.format.is_some() { "import" } else { "encrypt" }
    }

    fn request(&self) -> Result<Request<'_>, Error> {
        match (self.columns.len(), self.label.as_deref()) {
            (0, _) => Err(Error::bad_request("name at least one column to encrypt")),
            (2.., Some(_)) => {
                Err(Error::bad_request("a label belongs to one column; encrypt them one at a time"))
            }
            (_, Some("")) => Err(Error::bad_request("the label is empty")),
            _ if self.pad.is_some_and(|bytes| !(2..=Padding::MAX).contains(&bytes)) => {
                Err(Error::bad_request(format!(
                    "the padding is a number of bytes from 2 to {}",
                    Padding::MAX
                )))
            }
            _ if self.searchable && self.bound_to.is_some() => Err(Error::bad_request(
                "a bound column cannot be searchable, since a lookup does not know the owner",
            )),
            _ if self
                .erasable
                .as_deref()
                .is_some_and(|kind| self.bound_to.is_none() || !is_word(kind)) =>
            {
                Err(Error::bad_request(
                    "an erasable column must be bound, and its kind of owner is a word of up to 32 letters, digits, `_` and `-`",
                ))
            }
            (_, label) => {
                let ImportOptions { format, known } = self.import.clone();
                let import = format.map(|format| Import {
                    format,
                    known,
                    wrapped: Mutex::default(),
                    lookalikes: Mutex::default(),
                });
                let options = Options {
                    label: label.unwrap_or_default().into(),
                    searchable: self.searchable,
                    padding: self.pad.map_or(Padding::NONE, Padding::of),
                    binding: self.bound_to.clone().map(|owner| Binding {
                        owner,
                        accepts_unbound: false,
                        erasable: self.erasable.clone(),
                    }),
                    ..Options::default()
                };
                let encryption =
                    Encryption { options, lowercase: self.lowercase, alter: self.alter, import };
                Ok(Request {
                    intent: Intent::Encrypt(encryption),
                    effects: EFFECTS,
                    columns: &self.columns,
                })
            }
        }
    }

    async fn apply(&self, run: &Run<'_>, job: &mut Job<'_>) -> Result<(), Error> {
        let db = run.db;
        run.doubt(apply::rewrite(run, db, job).await?.doubts());
        if run.report().is_clean() {
            retrying!(db, apply::record_folding(db, job))?;
        }
        // Also if this run changed nothing, since an earlier one may have been killed at its end.
        if run.report().verified() > 0 {
            let mut tables = Vec::new();
            for planned in &job.tables {
                tables.push((
                    &planned.table,
                    planned.columns.iter().map(|own| &own.column).collect(),
                ));
            }
            let statements = retrying!(db, db.clearing().statements(db, &tables))?;
            run.report().clearing = statements;
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
struct ImportOptions {
    format: Option<Arc<dyn Format>>,
    known: Option<Zeroizing<Vec<u8>>>,
}

impl fmt::Debug for ImportOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ImportOptions").finish_non_exhaustive()
    }
}

fn is_word(kind: &str) -> bool {
    (1..=32).contains(&kind.len())
        && kind.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
}
