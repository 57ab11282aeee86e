//! From a field's value to the expression that a statement carries.
//!
//! `save_as` cannot return an error. So a write that must not happen becomes SQL that fails, and
//! that holds no plaintext.

use sea_orm::Value;
use sea_orm::sea_query::{CaseStatement, Expr, Func};

use super::ownership::Ownership;
use super::session::{self, ColumnRules, LabelCheck, Session};
use super::{Field, mock, state_checks};
use crate::cipher::envelope::{Form, Padding};
use crate::cipher::format::{self, Header, Storage};
use crate::cipher::{ColumnCipher, KeyCipher, SealError, owner};
use crate::{StatementError, database, lowercase, metrics};

impl Field {
    #[doc(hidden)]
    #[track_caller]
    pub fn save(&self, value: Expr) -> Expr {
        let (ownership, caller) = (self.take_ownership(), std::panic::Location::caller());
        let saved = match value {
            Expr::Value(value) if mock::is_in_use() => Ok(self.mocked(value)),
            Expr::Value(value) if is_null(&value) => Ok(self.null()),
            Expr::Value(value) => session::for_statement(|session| {
                let session = session.ok_or(StatementError::NoKeys)?;
                session.count_write(self);
                let stored = session
                    .with_cipher(self, |cipher| self.encrypt(session, cipher, value, ownership))?;
                self.resolved().counters.count_write();
                Ok(state_checks::in_own_database(session, caller, stored))
            }),
            Expr::Keyword(sea_orm::sea_query::Keyword::Null) => Ok(self.null()),
            _ => Err(StatementError::NotAValue),
        };
        saved.unwrap_or_else(|cause| self.refuse(cause))
    }

    /// A call to a function that no database has.
    pub(super) fn refuse(&self, cause: StatementError) -> Expr {
        tracing::error!("a statement on {} will fail: {cause}", self.name());
        metrics::count_statement_failure(self.name(), cause);
        Func::cust(cause.name()).arg(Expr::Constant(self.name().to_string().into())).into()
    }

    pub(super) fn null(&self) -> Expr {
        // The column may still be of another type, and only the keyword fits them all.
        if self.spec.write_plaintext {
            return Expr::null();
        }
        Expr::Value(if self.storage() == Storage::Binary {
            Value::Bytes(None)
        } else {
            Value::String(None)
        })
    }

    /// The bytes to encrypt for a value that is not NULL.
    pub(super) fn plaintext(
        &self,
        session: &Session,
        value: Value,
    ) -> Result<Vec<u8>, StatementError> {
        let plaintext = (self.encode)(value).ok_or(StatementError::WrongType)?;
        // `into_json` hands a JSON field's ciphertext back as a JSON string.
        let unquoted = plaintext.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
        if self.is_ciphertext(session, unquoted.unwrap_or(&plaintext)) {
            return Err(StatementError::AlreadyEncrypted);
        }
        match self.spec.lowercase.then(|| lowercase::folded(&plaintext)).flatten() {
            // The folded text may not be a valid value: an enum's variant, for example.
            Some(folded) if !self.is_valid(folded.clone()) => Err(StatementError::WrongType),
            folded => Ok(folded.unwrap_or(plaintext)),
        }
    }

    fn is_ciphertext(&self, session: &Session, bytes: &[u8]) -> bool {
        session.is_ciphertext(bytes)
            && (!session.allows("ciphertext-values")
                || session.with_cipher(self, |cipher| cipher.open(bytes).is_ok()))
    }

    fn encrypt(
        &self,
        session: &Session,
        cipher: &ColumnCipher,
        value: Value,
        ownership: Option<Ownership>,
    ) -> Result<Expr, StatementError> {
        let typed = self.has_unfolded_rows().then(|| (self.encode)(value.clone())).flatten();
        let (mut plaintext, rules) = (self.plaintext(session, value)?, session.rules(self));
        let owner = ownership.as_ref().and_then(|ownership| owner::of_value(&ownership.owner));
        if self.spec.bound_to.is_some() && owner.is_none() {
            return Err(StatementError::NoOwner);
        }
        let inner = self.add_inner_layer(session, owner.as_deref(), &mut plaintext)?;
        let form = Form {
            searchable: self.spec.searchable || rules.searchable_for_others,
            padding: rules.written_padding.unwrap_or(self.padding()),
            owner: owner.as_deref(),
            index: self.spec.index,
            inner: inner.as_ref(),
        };
        let mut length = form.stored_len(self.storage(), plaintext.len());
        if plaintext.len() > crate::MAX_VALUE_BYTES {
            return Err(StatementError::TooLarge);
        }
        if rules.refuse_over.is_some_and(|limit| length as u64 > limit) {
            return Err(StatementError::TooLongForPacket);
        }
        if rules.label == LabelCheck::Failed {
            return Err(StatementError::Renamed);
        }
        if self.is_unaltered(session) {
            return self.unaltered(session, plaintext);
        }
        let asks_for_pin = form.kind().is_searchable()
            && session.databases.as_ref().is_some_and(|known| self.must_ask_for_pin(known, rules));
        let operand =
            |value| match self.storage() == Storage::Text && (!rules.is_narrow || asks_for_pin) {
                true => database::assertions(session.backend()).as_operand(value),
                false => value,
            };
        let mut stored = if self.spec.write_plaintext && reads_as_plaintext(&plaintext) {
            length = plaintext.len();
            operand(self.as_plaintext(session, &plaintext)?)
        } else {
            let sealed = operand(self.seal(cipher.first(), form, &plaintext)?);
            state_checks::while_key_is_open(session, cipher.first().checksum(), sealed)?
        };
        if let Some(ownership) = ownership {
            stored = ownership.guard(stored);
        }
        let Some(databases) = &session.databases else { return Ok(stored) };
        if asks_for_pin {
            let longest = self.paddings(rules).map(|padding| padding.apply(plaintext.len())).max();
            length = length.max(self.storage().stored_len(longest.unwrap_or(0)));
            let pinned = self.as_pinned((session, databases), cipher, form, &plaintext)?;
            stored = Func::coalesce([pinned, stored]).into();
        }
        if form.kind().is_searchable() && (rules.pinned || self.is_unique()) {
            // The pin does not cover a row that is not folded yet, or that an old program wrote late.
            if !self.accepts_plaintext() {
                stored = self.once_adopted(session, stored);
            } else if !(self.spec.write_plaintext || rules.pin_is_plaintext || rules.has_plaintext)
            {
                stored = self.while_all_encrypted(databases, stored);
            } else if reads_as_plaintext(&plaintext) {
                let spellings = (typed.as_deref().unwrap_or(&plaintext), &plaintext[..]);
                stored = Func::coalesce([
                    self.as_in_plaintext_row(session, databases, spellings)?,
                    stored,
                ])
                .into();
            }
        }
        if rules.check_over.is_some_and(|limit| length as u64 > limit) {
            let check = Expr::cust(database::width_check(self.name(), length));
            stored = Func::coalesce([check, stored]).into();
        }
        // A migration may have altered the column since, so the statement checks the type again.
        if rules.unfit
            && let Some(check) =
                databases.assertions().fails_unless_fit(self.name(), self.storage())
        {
            stored = checked(Expr::cust(check), stored);
        }
        Ok(stored)
    }

    /// Each padding that a row may have. Without a catalog that includes none, which shows the length.
    pub(super) fn paddings<'a>(
        &self,
        rules: &'a ColumnRules,
    ) -> impl Iterator<Item = Padding> + use<'a> {
        let own = self.padding();
        let known = rules
            .paddings
            .iter()
            .copied()
            .chain(rules.paddings.is_empty().then_some(Padding::NONE));
        std::iter::once(own).chain(known.filter(move |other| *other != own))
    }

    pub(super) fn seal(
        &self,
        key: &KeyCipher,
        form: Form<'_>,
        plaintext: &[u8],
    ) -> Result<Expr, StatementError> {
        self.stored(key, form, plaintext).map(|stored| self.as_parameter(stored))
    }

    pub(super) fn stored(
        &self,
        key: &KeyCipher,
        form: Form<'_>,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, StatementError> {
        key.seal_as(form, self.storage(), plaintext).map_err(|error| match error {
            SealError::TooLarge => StatementError::TooLarge,
            SealError::NoRandomness => StatementError::NoRandomness,
        })
    }

    pub(super) fn as_parameter(&self, stored: Vec<u8>) -> Expr {
        match self.storage() {
            Storage::Text => Expr::val(format::into_string(stored)),
            Storage::Binary => Expr::val(stored),
        }
    }
}

/// A plaintext with a dbcrypt header has to be encrypted, or it would not read back.
pub(super) fn reads_as_plaintext(plaintext: &[u8]) -> bool {
    Header::parse(plaintext).is_none()
}

pub(super) fn is_null(value: &Value) -> bool {
    !matches!(value, Value::String(Some(_))) && *value == value.as_null()
}

/// `value`, after a condition that is never true and may fail the statement.
pub(super) fn checked(assertion: Expr, value: Expr) -> Expr {
    CaseStatement::new().case(assertion, Expr::null()).finally(value).into()
}
