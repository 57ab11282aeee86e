//! The inner layer of erasable values. A visitor cannot await, so the secrets of a page are fetched before it is judged.

use dbcrypt_core::Cause;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::format::{Header, Kind};
use dbcrypt_core::cipher::inner::{InnerLayer, OwnerSecret, SecretName};
use dbcrypt_core::database::Cell;
use dbcrypt_erasure::{Purpose, State, States};

use super::{Beside, Task, Verdict, cipher, owner_in, refused};
use crate::Error;
use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::Intent;

/// Which secrets a task needs: those that its values name and, in an erasable column, perhaps its rows' owners'.
pub(crate) struct Needs<'a> {
    subject: &'a Subject<'a>,
    cipher: ColumnCipher,
    of_rows: Option<Purpose>,
}

/// The secrets of one page.
pub(crate) struct Secrets {
    states: States,
    /// Whether the verdicts are stored. If not, no secret is made for them.
    are_stored: bool,
}

impl<'a> Task<'a> {
    pub fn with_secrets(self, subject: &'a Subject<'_>, of_rows: Option<Purpose>) -> Self {
        let needs = |keyring| Needs { subject, cipher: cipher(keyring, self.column), of_rows };
        Self { needs: subject.keyring.as_ref().map(needs), ..self.with_owner() }
    }
}

/// The secrets that a page needs.
#[derive(Default)]
pub(crate) struct Wanted<'a> {
    subject: Option<&'a Subject<'a>>,
    to_open: Vec<SecretName>,
    to_seal: Vec<SecretName>,
}

impl<'a> Wanted<'a> {
    /// `owner` is the cell of the value's row.
    pub fn add(&mut self, task: &Task<'a>, value: &Cell, owner: &Cell) {
        let (Some(needs), Some(stored)) = (&task.needs, value.bytes()) else { return };
        self.subject = Some(needs.subject);
        if Header::parse(&stored).is_some_and(|header| header.is(Kind::is_erasable)) {
            self.to_open.extend(
                needs.cipher.open_whole(&stored).ok().and_then(|own| Some(own.inner?.name)),
            );
        }
        match needs.of_rows {
            Some(Purpose::Reading) => self.to_open.extend(name_for(task.column, owner)),
            Some(Purpose::Writing) => self.to_seal.extend(name_for(task.column, owner)),
            None => {}
        }
    }

    /// It asks the store only if a value needs that. `are_stored` says whether the verdicts will be.
    pub async fn fetch(self, are_stored: bool) -> Result<Secrets, Error> {
        let mut states = States::new();
        let sealing = if are_stored { Purpose::Writing } else { Purpose::Reading };
        for (mut names, purpose) in [(self.to_open, Purpose::Reading), (self.to_seal, sealing)] {
            let Some(subject) = self.subject.filter(|_| !names.is_empty()) else { continue };
            names.sort_unstable();
            names.dedup();
            states.extend(match subject.intent {
                Intent::Reconcile => subject.store()?.peek(&names).await?,
                _ => subject.store()?.fetch(&names, purpose).await?,
            });
        }
        Ok(Secrets { states, are_stored })
    }
}

fn name_for(column: &EncryptedColumn, owner: &Cell) -> Option<SecretName> {
    Some(SecretName::of(column.entry.erasable()?, &owner_in(owner)?))
}

impl Secrets {
    pub fn is_erased(&self, name: SecretName) -> bool {
        matches!(self.states.get(&name), Some(State::Erased))
    }

    /// Takes the inner layer off a value, if it has one.
    pub fn open(&self, contents: &mut Contents) -> Result<(), Cause> {
        let Some(layer) = contents.inner.take() else { return Ok(()) };
        let secret = State::secret(self.states.get(&layer.name).cloned())?;
        secret.open(&layer, &mut contents.value).ok_or(Cause::SecretMissing)
    }

    /// Encrypts a plaintext in place, under this owner's secret.
    pub fn seal(&self, name: SecretName, value: &mut [u8]) -> Result<InnerLayer, Cause> {
        let state = match self.states.get(&name) {
            None if !self.are_stored => OwnerSecret::generate().map(State::Live),
            state => state.cloned(),
        };
        State::secret(state)?.seal(name, value).ok_or(Cause::SecretMissing)
    }
}

impl Beside<'_> {
    /// The secret that this row's values belong under, if the column is erasable.
    pub fn secret_name(self, column: &EncryptedColumn) -> Option<SecretName> {
        name_for(column, self.owner)
    }
}

/// What becomes of a value whose inner layer does not come off. An erased one reads as NULL, and so becomes that.
pub(super) fn unopened(column: &EncryptedColumn, cause: Cause) -> Verdict {
    if cause == Cause::Erased && column.column.nullable { Verdict::Null } else { refused(cause) }
}
