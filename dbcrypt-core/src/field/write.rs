//! From a field's value to the expression that a statement carries.
//!
//! `save_as` cannot return an error. So a write that must not happen becomes SQL that fails, and
//! that holds no plaintext.

use std::time::SystemTime;

use sea_orm::Value;
use sea_orm::sea_query::{CaseStatement, Expr, ExprTrait, Func, LockType, Query, SelectStatement};

use super::Field;
use super::session::{self, ColumnRules, KeyPermit, Session};
use crate::cipher::format::{self, Storage};
use crate::cipher::{ColumnCipher, KeyCipher, SealError};
use crate::state::catalog::{Pin, StoredAs};
use crate::{Checksum, database};

/// Why a statement is made to fail: the name of a function that no database has, and the remedy.
#[derive(Clone, Copy)]
pub(super) struct Refusal(pub &'static str, pub &'static str);

pub(super) const NO_KEYS: Refusal =
    Refusal("no_key_installed", "no key is installed; call `dbcrypt::init` at start");
pub(super) const WRONG_TYPE: Refusal =
    Refusal("value_of_wrong_type", "the value is not of the field's type");
pub(super) const ROTATION_NEEDED: Refusal = Refusal(
    "rotation_needed",
    "its values are not all stored alike; run `dbcrypt rotate`, or `dbcrypt encrypt` if plaintext remains",
);
const NOT_A_VALUE: Refusal = Refusal(
    "expression_cannot_be_encrypted",
    "only a value can be encrypted, not an SQL expression",
);
const RETIRED: Refusal = Refusal(
    "write_key_retired",
    "this instance's first key was retired; restart or reload it with the current key first",
);
const TOO_LARGE: Refusal = Refusal("value_too_large", "the value is over 64 MiB");
const DOES_NOT_FIT: Refusal = Refusal(
    "value_too_long_for_packet_or_column",
    "the value is over max_allowed_packet, or the column has a fixed width",
);
const NO_RANDOMNESS: Refusal =
    Refusal("no_randomness", "the operating system's random number generator failed");

impl Field {
    #[doc(hidden)]
    pub fn save(&self, value: Expr) -> Expr {
        let saved = match value {
            Expr::Value(value) if is_null(&value) => Ok(self.null()),
            Expr::Value(value) => {
                session::with(|session| self.encrypt(session.ok_or(NO_KEYS)?, value))
            }
            Expr::Keyword(sea_orm::sea_query::Keyword::Null) => Ok(self.null()),
            _ => Err(NOT_A_VALUE),
        };
        saved.unwrap_or_else(|refusal| self.refuse(refusal))
    }

    pub(super) fn refuse(&self, Refusal(name, remedy): Refusal) -> Expr {
        tracing::error!("a statement on {} will fail: {remedy}", self.name());
        Expr::cust(format!("dbcrypt_error_{name}()"))
    }

    pub(super) fn null(&self) -> Expr {
        Expr::Value(if self.storage() == Storage::Binary {
            Value::Bytes(None)
        } else {
            Value::String(None)
        })
    }

    fn encrypt(&self, session: &Session, value: Value) -> Result<Expr, Refusal> {
        let plaintext = (self.encode)(value).ok_or(WRONG_TYPE)?;
        let rules = session.rules(self);
        let length = self.storage().stored_len(plaintext.len());
        if plaintext.len() > crate::MAX_VALUE_BYTES {
            return Err(TOO_LARGE);
        }
        if rules.refuse_over.is_some_and(|limit| length as u64 > limit) {
            return Err(DOES_NOT_FIT);
        }
        let stored = session.with_cipher(self, |cipher| {
            let usual = if self.spec.write_plaintext {
                self.as_plaintext(session, &plaintext)?
            } else {
                fenced(
                    session.permit,
                    cipher.first().checksum(),
                    self.seal(cipher.first(), &plaintext)?,
                )?
            };
            if self.spec.searchable && session.attached && (rules.pinned || self.is_unique()) {
                Ok(Func::coalesce([self.pinned(session, rules, cipher, &plaintext)?, usual]).into())
            } else {
                Ok(usual)
            }
        })?;
        let length = if self.spec.write_plaintext { plaintext.len() } else { length };
        Ok(match rules.check_over {
            Some(limit) if length as u64 > limit => {
                Func::coalesce([Expr::cust(database::width_check(self.name(), length)), stored])
                    .into()
            }
            _ => stored,
        })
    }

    pub(super) fn seal(&self, key: &KeyCipher, plaintext: &[u8]) -> Result<Expr, Refusal> {
        match (key.seal(self.kind(), self.storage(), plaintext), self.storage()) {
            (Ok(stored), Storage::Text) => Ok(Expr::val(format::into_string(stored))),
            (Ok(stored), Storage::Binary) => Ok(Expr::val(stored)),
            (Err(SealError::TooLarge), _) => Err(TOO_LARGE),
            (Err(SealError::NoRandomness), _) => Err(NO_RANDOMNESS),
        }
    }

    /// The value as a row holds it while its column is being adopted.
    pub(super) fn as_plaintext(
        &self,
        session: &Session,
        plaintext: &[u8],
    ) -> Result<Expr, Refusal> {
        let value = match self.stored_as {
            StoredAs::Binary => Some(plaintext.into()),
            // SQLite's columns are not altered to text first, so they still hold 16 bytes.
            StoredAs::Uuid if session.embedded => (self.decode)(plaintext.into()),
            StoredAs::Text | StoredAs::Uuid => str::from_utf8(plaintext).ok().map(Into::into),
        };
        value.map(Expr::Value).ok_or(WRONG_TYPE)
    }

    /// Offers the value under every key, and lets the statement pick the one that the column is
    /// pinned to. The shared lock makes a change of pin wait for this write, and this write for it.
    fn pinned(
        &self,
        session: &Session,
        rules: ColumnRules,
        cipher: &ColumnCipher,
        plaintext: &[u8],
    ) -> Result<Expr, Refusal> {
        if rules.blocked {
            return Err(ROTATION_NEEDED);
        }
        let is = |pin: Pin| Expr::cust(format!("pin = '{}'", pin.as_str()));
        let mut choice = CaseStatement::new();
        for key in cipher.keys() {
            choice = choice.case(is(Pin::Key(key.checksum())), self.seal(key, plaintext)?);
        }
        if self.accepts_plaintext() {
            choice = choice.case(is(Pin::Plaintext), self.as_plaintext(session, plaintext)?);
        }
        let name = self.name();
        let mut select = Query::select();
        select.expr(choice.case(fails_if("pin IS NOT NULL"), Expr::null())).from("dbcrypt_columns");
        let schema = name.schema.as_deref().unwrap_or_default();
        for (column, part) in
            [("schema_name", schema), ("table_name", &name.table), ("column_name", &name.column)]
        {
            select.and_where(is_name(column, part));
        }
        Ok(subquery(select, true))
    }
}

/// A statement has room for only so many parameters, so a name is a constant where every
/// `sql_mode` reads it alike.
fn is_name(column: &'static str, name: &str) -> Expr {
    match name {
        "" => Expr::cust(format!("length({column}) = 0")),
        _ if name.chars().all(|c| c.is_alphanumeric() || "_-. ".contains(c)) => {
            Expr::col(column).eq(Expr::Constant(name.into()))
        }
        _ => Expr::col(column).eq(name),
    }
}

pub(super) fn is_null(value: &Value) -> bool {
    *value == value.as_null()
}

/// Without a valid lease a rotation may be retiring the key, so the statement itself has to look.
fn fenced(permit: KeyPermit, key: Checksum, stored: Expr) -> Result<Expr, Refusal> {
    let may_lock = match permit {
        KeyPermit::Unchecked => return Ok(stored),
        // The wall clock, because a monotonic one stands still while a machine is suspended.
        KeyPermit::Leased { from, until } if (from..until).contains(&SystemTime::now()) => {
            return Ok(stored);
        }
        KeyPermit::Leased { .. } => true,
        KeyPermit::Unleased { may_lock } => may_lock,
        KeyPermit::Retired => return Err(RETIRED),
    };
    let mut select = Query::select();
    select
        .expr(fails_if("closed_by IS NOT NULL"))
        .from("dbcrypt_keys")
        .and_where(Expr::cust(format!("checksum = '{key}'")));
    // The subquery is false, or NULL for a key that is not recorded, unless it fails.
    Ok(CaseStatement::new().case(subquery(select, may_lock), Expr::null()).finally(stored).into())
}

/// A condition that is false, or fails the statement if `condition` holds. An integer overflow is
/// the one run-time error that all three databases raise for the same SQL.
fn fails_if(condition: &str) -> Expr {
    Expr::cust(format!("abs(-9223372036854775807 - CASE WHEN {condition} THEN 1 ELSE 0 END) < 0"))
}

fn subquery(mut select: SelectStatement, lock: bool) -> Expr {
    if lock {
        select.lock(LockType::Share);
    }
    Expr::SubQuery(None, Box::new(select.into()))
}
