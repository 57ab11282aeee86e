//! An encrypted column in a query: the lookups that work, and a refusal for all the rest.

use sea_orm::Value;
use sea_orm::sea_query::{DynIden, Expr, ExprTrait};

use super::write::is_null;
use super::{Field, session, state_checks};
use crate::StatementError;
use crate::cipher::format::Kind;

/// A table and its column.
type Qualified = (DynIden, DynIden);

#[doc(hidden)]
impl Field {
    /// `=` or `<>`. As in SeaORM, a NULL value makes it a NULL test.
    pub fn equals(&self, column: Qualified, value: Value, negated: bool) -> Expr {
        match (is_null(&value), negated) {
            (true, false) => Expr::col(column).is_null(),
            (true, true) => Expr::col(column).is_not_null(),
            (false, _) => self.among(column, vec![value], negated),
        }
    }

    /// `IN` or `NOT IN`, over every form in which a row may hold each value.
    pub fn among(&self, column: Qualified, values: Vec<Value>, negated: bool) -> Expr {
        match (self.forms(values), negated) {
            (Ok(forms), false) => Expr::col(column).is_in(forms),
            (Ok(forms), true) => Expr::col(column).is_not_in(forms),
            (Err(cause), _) => self.refuse(cause),
        }
    }

    pub fn unsupported(&self) -> Expr {
        self.refuse(StatementError::UnsupportedOperator)
    }

    /// What SeaORM sorts and groups by. It cannot be told which, and grouping a searchable column works.
    pub fn reference(&self, column: Qualified) -> Qualified {
        if self.spec.searchable { column } else { self.operand(column) }
    }

    /// The column as part of an expression: it is in a table that no database has.
    pub fn operand(&self, (_, column): Qualified) -> Qualified {
        (StatementError::UsedInExpression.name().into(), column)
    }

    /// Selecting is the one use of such an expression that works.
    pub fn selected(&self, column: Qualified, expression: Expr) -> Expr {
        let is_bare = expression == Expr::col(self.operand(column.clone()));
        if is_bare { Expr::col(column) } else { expression }
    }

    fn forms(&self, values: Vec<Value>) -> Result<Vec<Expr>, StatementError> {
        if !self.spec.searchable || self.is_wrongly_searchable() {
            return Err(StatementError::NotSearchable);
        }
        session::with(|session| {
            let session = session.ok_or(StatementError::NoKeys)?;
            session.note_use();
            if session.databases.as_ref().is_some_and(|databases| databases.needs_other_key) {
                return Err(StatementError::KeyMissing);
            }
            if session.rules(self).pending {
                return Err(StatementError::RotationNeeded);
            }
            session.with_cipher(self, |cipher| {
                let mut forms = Vec::new();
                for value in values {
                    if is_null(&value) {
                        forms.push(self.null());
                        continue;
                    }
                    let plaintext = self.plaintext(cipher, value)?;
                    for key in cipher.keys() {
                        forms.push(self.seal(key, Kind::Searchable, &plaintext)?);
                    }
                    if self.accepts_plaintext() {
                        forms.push(self.as_plaintext(session, &plaintext)?);
                    }
                }
                if let Some(first) = forms.first_mut() {
                    *first = state_checks::while_keys_suffice(session, first.clone());
                }
                Ok(forms)
            })
        })
    }
}
