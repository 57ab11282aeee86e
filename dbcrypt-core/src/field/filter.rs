//! An encrypted column in a query: the lookups that work, and a refusal for all the rest.

use std::panic::Location;

use sea_orm::Value;
use sea_orm::sea_query::{BinOper, DynIden, Expr, ExprTrait};

use super::glue::is_called_from;
use super::write::is_null;
use super::{Field, mock, session, state_checks};
use crate::StatementError;
use crate::cipher::envelope::Form;

/// A table and its column.
type Qualified = (DynIden, DynIden);

#[doc(hidden)]
impl Field {
    /// `=` or `<>`. As in SeaORM, a NULL value makes it a NULL test.
    pub fn equals(&self, column: Qualified, value: Value, negated: bool) -> Expr {
        match (is_null(&value), negated) {
            (true, false) => Expr::col(column).is_null(),
            (true, true) => Expr::col(column).is_not_null(),
            (false, _) if self.spec.searchable && mock::is_in_use() => {
                let operator = if negated { BinOper::NotEqual } else { BinOper::Equal };
                Expr::col(column).binary(operator, self.mocked(value))
            }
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

    /// SeaORM calls this both to sort and to group, and does not say which. A searchable column passes,
    /// since grouping it works.
    pub fn reference(&self, column: Qualified) -> Qualified {
        if self.spec.searchable { column } else { self.operand(column) }
    }

    /// SeaORM also calls this to list a query's columns. It would add an alias to a column that we
    /// later restore.
    #[track_caller]
    pub fn expression(&self, column: Qualified) -> Expr {
        let is_listing = is_called_from(Location::caller(), "query/select.rs");
        Expr::col(if is_listing { column } else { self.operand(column) })
    }

    /// The column as part of an expression. It names a table that does not exist, so the statement
    /// fails.
    fn operand(&self, (_, column): Qualified) -> Qualified {
        (StatementError::UsedInExpression.name().into(), column)
    }

    /// Selecting is the one use of such an expression that works.
    pub fn selected(&self, column: Qualified, expression: Expr) -> Expr {
        let is_bare = expression == Expr::col(self.operand(column.clone()));
        let selected = if is_bare { Expr::col(column) } else { expression };
        if mock::is_in_use() { self.mocked_selection(selected) } else { selected }
    }

    fn forms(&self, values: Vec<Value>) -> Result<Vec<Expr>, StatementError> {
        if !self.spec.searchable || self.is_wrongly_searchable() {
            return Err(StatementError::NotSearchable);
        }
        if mock::is_in_use() {
            return Ok(values.into_iter().map(|value| self.mocked(value)).collect());
        }
        session::with(|session| {
            let session = session.ok_or(StatementError::NoKeys)?;
            session.note_use();
            if session.databases.as_ref().is_some_and(|databases| databases.needs_other_key) {
                return Err(StatementError::KeyMissing);
            }
            let rules = session.rules(self);
            if rules.pending {
                return Err(StatementError::RotationNeeded);
            }
            session.with_cipher(self, |cipher| {
                let mut forms = Vec::new();
                for value in values {
                    if is_null(&value) {
                        forms.push(self.null());
                        continue;
                    }
                    // A plaintext row has not been folded to lower case yet.
                    if self.spec.lowercase && self.accepts_plaintext() {
                        let as_typed =
                            (self.encode)(value.clone()).ok_or(StatementError::WrongType)?;
                        forms.push(self.as_plaintext(session, &as_typed)?);
                    }
                    let plaintext = self.plaintext(cipher, value)?;
                    for key in cipher.keys() {
                        for padding in self.paddings(rules) {
                            let form = Form { searchable: true, padding, owner: None };
                            forms.push(self.seal(key, form, &plaintext)?);
                        }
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
