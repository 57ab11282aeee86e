//! Filters on an encrypted column: the lookups that work, and a refusal for all the rest.

use sea_orm::Value;
use sea_orm::sea_query::{DynIden, Expr, ExprTrait};

use super::Field;
use super::session;
use super::write::{NO_KEYS, ROTATION_NEEDED, Refusal, WRONG_TYPE, is_null};

const NOT_SEARCHABLE: Refusal = Refusal(
    "cannot_filter_encrypted_column",
    "it is encrypted at random, so no value can match; mark it #[encrypted(searchable)]",
);
const UNSUPPORTED: Refusal = Refusal(
    "operator_cannot_work_on_encrypted_column",
    "ranges, patterns, subqueries and aggregates cannot work on ciphertext",
);

#[doc(hidden)]
impl Field {
    /// `=` or `<>`. As in SeaORM, a NULL value makes it a NULL test.
    pub fn equals(&self, column: (DynIden, DynIden), value: Value, negated: bool) -> Expr {
        match (is_null(&value), negated) {
            (true, false) => Expr::col(column).is_null(),
            (true, true) => Expr::col(column).is_not_null(),
            (false, _) => self.among(column, vec![value], negated),
        }
    }

    /// `IN` or `NOT IN`, over every form in which a row may hold each value.
    pub fn among(&self, column: (DynIden, DynIden), values: Vec<Value>, negated: bool) -> Expr {
        match (self.forms(values), negated) {
            (Ok(forms), false) => Expr::col(column).is_in(forms),
            (Ok(forms), true) => Expr::col(column).is_not_in(forms),
            (Err(refusal), _) => self.refuse(refusal),
        }
    }

    pub fn unsupported(&self) -> Expr {
        self.refuse(UNSUPPORTED)
    }

    fn forms(&self, values: Vec<Value>) -> Result<Vec<Expr>, Refusal> {
        if !self.spec.searchable {
            return Err(NOT_SEARCHABLE);
        }
        session::with(|session| {
            let session = session.ok_or(NO_KEYS)?;
            if session.rules(self).pending {
                return Err(ROTATION_NEEDED);
            }
            session.with_cipher(self, |cipher| {
                let mut forms = Vec::new();
                for value in values {
                    if is_null(&value) {
                        forms.push(self.null());
                        continue;
                    }
                    let plaintext = (self.encode)(value).ok_or(WRONG_TYPE)?;
                    for key in cipher.keys() {
                        forms.push(self.seal(key, &plaintext)?);
                    }
                    if self.accepts_plaintext() {
                        forms.push(self.as_plaintext(session, &plaintext)?);
                    }
                }
                Ok(forms)
            })
        })
    }
}
