//! An encrypted column in a query: the lookups that work, and a refusal for all the rest.

use std::panic::Location;

use sea_orm::Value;
use sea_orm::sea_query::{BinOper, DynIden, Expr, ExprTrait, Func};

use super::session::Session;
use super::write::is_null;
use super::{Field, mock, session, state_checks};
use crate::StatementError;
use crate::cipher::envelope::Form;
use crate::cipher::format::Storage;
use crate::seaorm::callers;

/// A table and its column.
type Qualified = (DynIden, DynIden);

/// Finds the rows whose `column` is one of `forms`, or is one of `unfolded` in lower case.
struct Lookup {
    column: Expr,
    forms: Vec<Expr>,
    unfolded: Vec<Expr>,
}

impl Lookup {
    fn of(column: Expr, forms: Vec<Expr>) -> Self {
        Self { column, forms, unfolded: Vec::new() }
    }
}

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
        let lookup = match () {
            () if !self.spec.searchable || self.is_wrongly_searchable() => {
                Err(StatementError::NotSearchable)
            }
            () if mock::is_in_use() => Ok(Lookup::of(
                Expr::col(column),
                values.into_iter().map(|value| self.mocked(value)).collect(),
            )),
            () => session::for_statement(|session| {
                self.lookup(session.ok_or(StatementError::NoKeys)?, column, values)
            }),
        };
        let (Lookup { column, forms, unfolded }, is_any) = match lookup {
            Ok(lookup) => (lookup, !negated),
            Err(cause) => return self.refuse(cause),
        };
        let among = |column: Expr, forms| {
            if is_any { column.is_in(forms) } else { column.is_not_in(forms) }
        };
        match among(column.clone(), forms) {
            exact if unfolded.is_empty() => exact,
            exact if is_any => exact.or(among(Func::lower(column).into(), unfolded)),
            exact => exact.and(among(Func::lower(column).into(), unfolded)),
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
        let is_listing = callers::is_listing(Location::caller());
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
        match () {
            () if mock::is_in_use() => self.mocked_selection(selected),
            // PostgreSQL fails a prepared query whose result changes type, as it does at the `ALTER`.
            () if self.spec.write_plaintext && self.storage() == Storage::Text => {
                selected.as_enum("text")
            }
            () => selected,
        }
    }

    fn lookup(
        &self,
        session: &Session,
        column: Qualified,
        values: Vec<Value>,
    ) -> Result<Lookup, StatementError> {
        if session.databases.as_ref().is_some_and(|databases| databases.needs_other_key) {
            return Err(StatementError::KeyMissing);
        }
        let rules = session.rules(self);
        if rules.pending {
            return Err(StatementError::RotationNeeded);
        }
        let (is_unaltered, assertions) =
            (self.is_unaltered(session), crate::database::assertions(session.backend()));
        let as_text = |value| if is_unaltered { assertions.as_text(value) } else { value };
        let mut lookup = Lookup::of(as_text(Expr::col(column)), Vec::new());
        for value in values {
            if is_null(&value) {
                lookup.forms.push(self.null());
                continue;
            }
            if self.has_unfolded_rows() {
                let typed = (self.encode)(value.clone()).ok_or(StatementError::WrongType)?;
                // The server may fold fewer letters than Rust does.
                lookup.unfolded.push(Func::lower(self.as_plaintext(session, &typed)?).into());
            }
            let plaintext = self.plaintext(session, value)?;
            session.with_cipher(self, |cipher| {
                for key in cipher.keys() {
                    for padding in self.paddings(rules) {
                        lookup.forms.push(self.seal(
                            key,
                            Form { searchable: true, padding, ..Form::default() },
                            &plaintext,
                        )?);
                    }
                }
                Ok(())
            })?;
            if self.accepts_plaintext() {
                let own = self.as_plaintext(session, &plaintext)?;
                lookup.unfolded.extend(self.has_unfolded_rows().then(|| own.clone()));
                lookup.forms.push(own);
            }
            if is_unaltered {
                // The server may spell it otherwise, as PostgreSQL does a boolean.
                lookup
                    .forms
                    .extend((self.decode)(plaintext).map(|value| as_text(Expr::Value(value))));
            }
        }
        if let Some(first) = lookup.forms.first_mut() {
            *first = state_checks::while_keys_suffice(
                session,
                self.once_adopted(session, first.clone()),
            );
        }
        Ok(lookup)
    }
}
