//! What each operation makes of one value. Nothing here reads or writes a database.

mod bind;
mod decrypt;
mod encrypt;
mod fold;
mod import;
mod mask;
mod nested;
mod purge;
mod recover;
mod relabel;
mod rotate;
mod secrets;
mod show;
mod verify;

use std::borrow::Cow;

use dbcrypt_core::cipher::envelope::{Contents, Form};
use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::cipher::inner::InnerLayer;
use dbcrypt_core::cipher::{ColumnCipher, Unreadable, owner};
use dbcrypt_core::database::{Cell, Column, Db, Table};
use dbcrypt_core::state::catalog::StoredAs;
use dbcrypt_core::{Cause, Checksum, Keyring};
use dbcrypt_erasure::Purpose;
use sea_orm::prelude::Uuid;

pub(crate) use import::{Import, Imported, Origin};
pub(crate) use purge::{Fate, Fates};
pub(crate) use secrets::{Secrets, Wanted};

use crate::FaultCause;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Encryption, Intent};
use crate::plan::{Reads, Subject, trust};

/// What is to become of one value.
pub(crate) enum Verdict {
    /// It is as it should be.
    Good,
    /// It is as it should be, and its owner was erased.
    Erased,
    /// It is none of this operation's business.
    Skip,
    Set(Cell),
    Null,
    DeleteRow,
    Fault(FaultCause, Option<Checksum>),
}

/// The other cells of a value's row. Each is NULL unless the task asks for it.
#[derive(Clone, Copy)]
pub(crate) struct Beside<'a> {
    pub sibling: &'a Cell,
    pub owner: &'a Cell,
    pub secrets: &'a Secrets,
}

/// Judges a value that is not NULL.
type Visitor<'a> = Box<dyn Fn(&Cell, Beside<'_>) -> Verdict + Send + Sync + 'a>;

/// What is to be done with one column's values.
pub(crate) struct Task<'a> {
    pub column: &'a EncryptedColumn,
    pub visit: Visitor<'a>,
    /// SQL that holds for every value that may need writing, so that a rerun skips the rest.
    pub candidates: Option<String>,
    /// Another column that the visitor needs to see.
    pub sibling: Option<&'a Column>,
    /// The column's owner, if the visitor needs to see that.
    pub owner: Option<&'a Column>,
    pub needs: Option<secrets::Needs<'a>>,
}

impl<'a> Task<'a> {
    pub fn new(
        column: &'a EncryptedColumn,
        visit: impl Fn(&Cell, Beside<'_>) -> Verdict + Send + Sync + 'a,
    ) -> Self {
        Self {
            column,
            visit: Box::new(visit),
            candidates: None,
            sibling: None,
            owner: None,
            needs: None,
        }
    }

    /// Shows `observer` each value, with its verdict.
    pub fn observed(self, observer: impl Fn(&Cell, &Verdict) + Send + Sync + 'a) -> Self {
        let visit = self.visit;
        let observed = move |cell: &Cell, row: Beside<'_>| {
            let verdict = visit(cell, row);
            observer(cell, &verdict);
            verdict
        };
        Self { visit: Box::new(observed), ..self }
    }

    fn among(self, candidates: String) -> Self {
        Self { candidates: Some(candidates), ..self }
    }

    /// Like `among`, for stale values. A header shows whether a value is stale, except for its
    /// padding's size.
    fn among_stale(self, db: Db<'_>, keys: &[Checksum]) -> Self {
        let stale = self.column.is_stale_sql(db, keys);
        if self.column.entry.padding.is_some() { self } else { self.among(stale) }
    }

    fn with_owner(self) -> Self {
        Self { owner: self.column.owner.as_ref(), ..self }
    }
}

/// A row's owner, as a bound value spells it.
fn owner_in(cell: &Cell) -> Option<Vec<u8>> {
    match cell {
        Cell::Bytes(bytes) if let Ok(uuid) = Uuid::from_slice(bytes) => {
            Some(uuid.to_string().into())
        }
        cell => owner::of_text(&cell.bytes()?),
    }
}

impl Beside<'_> {
    fn owner(self) -> Option<Vec<u8>> {
        owner_in(self.owner)
    }

    /// Whether a value may stand in this row.
    fn admits(
        self,
        column: &EncryptedColumn,
        contents: &Contents,
        accepts_unbound: bool,
    ) -> Result<(), Cause> {
        column.entry.binding.as_ref().map_or(Ok(()), |binding| {
            contents
                .check_owner(self.owner().as_deref(), accepts_unbound && binding.accepts_unbound)
        })
    }
}

/// The operation's task for a column, if it looks at values and has the keys to.
pub(crate) fn task<'a>(
    db: Db<'_>,
    subject: &'a Subject<'_>,
    table: &'a Table,
    column: &'a EncryptedColumn,
) -> Option<Task<'a>> {
    let keyring = match (&subject.intent, &subject.keyring) {
        (Intent::Purge { all: true, .. }, _) | (Intent::Purge { .. }, Some(_)) => {
            return Some(purge::task(db, subject, column));
        }
        (_, keyring) => keyring.as_ref()?,
    };
    let task = match &subject.intent {
        Intent::Encrypt(Encryption { import: Some(import), .. }) => {
            import.task(subject, table, column, keyring, |_| true)
        }
        Intent::Encrypt(_) => encrypt::task(db, column, keyring),
        Intent::Bind(which) => bind::task(column, keyring, which),
        Intent::Decrypt => decrypt::task(db, column, keyring),
        Intent::Rotate(rotation) => rotate::task(db, subject, column, keyring, rotation),
        Intent::Recover => recover::task(db, subject, column, subject.with_kept_keys.as_ref()?),
        Intent::Retire(key) => nested::task(subject, column, *key)?,
        Intent::Relabel { from } => relabel::task(column, keyring, from),
        Intent::Mask(_) => mask::task(subject, column, keyring),
        Intent::Show => show::task(column, keyring),
        Intent::Verify { is_tolerant } => {
            verify::task(column, keyring, subject.uses_registry, *is_tolerant)
        }
        Intent::Forget(_)
        | Intent::Erase
        | Intent::Reconcile
        | Intent::Purge { .. }
        | Intent::Guard
        | Intent::Index
        | Intent::Register { .. }
        | Intent::Manage
        | Intent::Unmanage
        | Intent::Rewrap
        | Intent::Status => {
            return None;
        }
    };
    let task = with_secrets(task, subject);
    Some(if subject.folds(column) { fold::after(task, keyring) } else { task })
}

/// Reads a column as `verify` does, whatever the operation.
pub(crate) fn verification<'a>(
    subject: &'a Subject<'_>,
    column: &'a EncryptedColumn,
) -> Option<Task<'a>> {
    Some(
        verify::task(column, subject.keyring.as_ref()?, subject.uses_registry, false)
            .with_secrets(subject, None),
    )
}

/// The operations that look at owners are those that open the inner layer, or put it on.
fn with_secrets<'a>(task: Task<'a>, subject: &'a Subject<'_>) -> Task<'a> {
    match subject.effects.reads {
        Reads::Owners | Reads::Plaintexts => {
            task.with_secrets(subject, subject.effects.seals.then_some(Purpose::Writing))
        }
        _ => task,
    }
}

/// A task that has to go over the column before [`task`] does.
pub(crate) fn early_task<'a>(
    subject: &'a Subject<'_>,
    table: &'a Table,
    column: &'a EncryptedColumn,
) -> Option<Task<'a>> {
    let Intent::Encrypt(Encryption { import: Some(import), .. }) = &subject.intent else {
        return None;
    };
    // The value that proves the key goes last, so that an interrupted import can prove it again.
    let keyring =
        subject.keyring.as_ref().filter(|_| import.needs_proof() && !column.is_pinned())?;
    let is_other = |imported: &Imported<'_>| !import.is_known(imported.plaintext);
    Some(with_secrets(import.task(subject, table, column, keyring, is_other), subject))
}

fn cipher(keyring: &Keyring, column: &EncryptedColumn) -> ColumnCipher {
    ColumnCipher::new(keyring, &column.entry.label)
}

/// Encrypts a decrypted value again. It stays with the owner that it has, whatever its row says.
fn reseal(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    contents: &Contents,
    found: Storage,
) -> Verdict {
    let Contents { value, owner, inner, .. } = contents;
    weakening(column, contents).unwrap_or_else(|| match inner {
        None => seal(cipher, column, value, owner.as_deref(), found),
        Some(inner) => seal_erasable(cipher, column, (value, inner), owner.as_deref(), found),
    })
}

/// A fault, if options that no key has confirmed would weaken the value.
fn weakening(column: &EncryptedColumn, contents: &Contents) -> Option<Verdict> {
    let loses = !column.trust.may_be_confirmed()
        && trust::lost_by_sealing(&column.entry, contents).is_some();
    loses.then_some(Verdict::Fault(FaultCause::Weakened, None))
}

/// Encrypts a value for its row's owner, if the column is bound.
fn seal_for_row(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    plaintext: &[u8],
    row: Beside<'_>,
    found: Storage,
) -> Verdict {
    let owner = match column.entry.binding.as_ref().map(|_| row.owner()) {
        Some(None) => return Verdict::Fault(FaultCause::NoOwner, None),
        owner => owner.flatten(),
    };
    let Some(name) = row.secret_name(column) else {
        return seal(cipher, column, plaintext, owner.as_deref(), found);
    };
    let mut value = canonical(column, plaintext).into_owned();
    match row.secrets.seal(name, &mut value) {
        Ok(inner) => seal_erasable(cipher, column, (&value, &inner), owner.as_deref(), found),
        Err(cause) => refused(cause),
    }
}

/// Puts the outer layer on a value that has its inner one.
fn seal_erasable(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    (value, inner): (&[u8], &InnerLayer),
    owner: Option<&[u8]>,
    found: Storage,
) -> Verdict {
    if column.entry.searchable || column.entry.index.is_some() {
        return Verdict::Fault(FaultCause::StillErasable, None);
    }
    seal_as(cipher, column, value, Form { inner: Some(inner), ..column.entry.form(owner) }, found)
}

/// Outside text columns, SeaORM keeps a UUID as its 16 bytes.
fn canonical<'a>(column: &EncryptedColumn, plaintext: &'a [u8]) -> Cow<'a, [u8]> {
    let uuid =
        Uuid::from_slice(plaintext).ok().filter(|_| column.entry.stored_as == Some(StoredAs::Uuid));
    uuid.map_or(plaintext.into(), |uuid| uuid.to_string().into_bytes().into())
}

/// Encrypts a plaintext for `column` under the first key. `found` is the storage that the value had.
fn seal(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    plaintext: &[u8],
    owner: Option<&[u8]>,
    found: Storage,
) -> Verdict {
    seal_as(cipher, column, &canonical(column, plaintext), column.entry.form(owner), found)
}

fn seal_as(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    value: &[u8],
    form: Form<'_>,
    found: Storage,
) -> Verdict {
    let storage = column.storage().unwrap_or(found);
    (cipher.first().seal_as(form, storage, value))
        .ok()
        .and_then(|stored| column.cell(stored, storage))
        .map_or(Verdict::Fault(FaultCause::TooLarge, None), Verdict::Set)
}

/// What becomes of a value that opens as it is. A unique column must end up under one key.
fn keep(
    cipher: &ColumnCipher,
    column: &EncryptedColumn,
    stored: &[u8],
    contents: &Contents,
) -> Verdict {
    match Header::parse(stored) {
        Some(header)
            if column.is_pinned()
                && !column.is_current(header, contents, cipher.first().checksum()) =>
        {
            reseal(cipher, column, contents, header.storage)
        }
        _ => Verdict::Good,
    }
}

fn refused(cause: Cause) -> Verdict {
    Verdict::Fault(FaultCause::Unreadable(cause), None)
}

fn unreadable(error: Unreadable) -> Verdict {
    Verdict::Fault(FaultCause::Unreadable(error.cause), error.checksum)
}

/// The storage of a value, by its header or else by its cell.
fn storage_of(cell: &Cell) -> Storage {
    match (cell.bytes().as_deref().and_then(Header::parse), cell) {
        (Some(header), _) => header.storage,
        (None, Cell::Bytes(_)) => Storage::Binary,
        (None, _) => Storage::Text,
    }
}
