//! Writes and lookups on a column that has plaintext rows, or that is not even text yet.

use sea_orm::Value;
use sea_orm::sea_query::{Expr, ExprTrait, Func, Order};

use super::session::{Databases, Session};
use super::write::checked;
use super::{Field, state_checks};
use crate::StatementError;
use crate::cipher::format::{MAGIC, Storage};
use crate::state::catalog::StoredAs;

impl Field {
    /// Whether the column may still have the type that it had before its adoption, such as `date`.
    pub(super) fn is_unaltered(&self, session: &Session) -> bool {
        self.spec.write_plaintext && self.storage() == Storage::Text && session.rules(self).unfit
    }

    /// The value in its own type, which the column takes both before its `ALTER` and after.
    pub(super) fn unaltered(
        &self,
        session: &Session,
        plaintext: Vec<u8>,
    ) -> Result<Expr, StatementError> {
        let value = Expr::Value((self.decode)(plaintext).ok_or(StatementError::WrongType)?);
        let value = match self.enum_name() {
            Some(name) => value.as_enum(name),
            // The driver caches the parameters' types by the statement's text, which so has to differ.
            None if session.backend() == Some(sea_orm::DbBackend::Postgres) => {
                Func::coalesce([value]).into()
            }
            None => value,
        };
        Ok(match session.databases.as_ref().filter(|_| session.rules(self).pinned) {
            // This fails the statement once `encrypt` has moved a unique column on.
            Some(databases) => {
                checked(self.while_pinned_to_plaintext(databases).is_not_null(), value)
            }
            None => value,
        })
    }

    /// The value as a row holds it while its column is being adopted.
    pub(super) fn as_plaintext(
        &self,
        session: &Session,
        plaintext: &[u8],
    ) -> Result<Expr, StatementError> {
        let value = match self.resolved().stored_as {
            StoredAs::Binary => Some(plaintext.into()),
            // SQLite's columns are not altered to text first, so they still hold 16 bytes.
            StoredAs::Uuid if session.backend() == Some(sea_orm::DbBackend::Sqlite) => {
                (self.decode)(plaintext.into())
            }
            StoredAs::Text | StoredAs::Uuid => str::from_utf8(plaintext).ok().map(Into::into),
        };
        value.map(Expr::Value).ok_or(StatementError::WrongType)
    }

    /// Whether a plaintext row may be spelled in any case.
    pub(super) fn has_unfolded_rows(&self) -> bool {
        self.spec.lowercase
            && self.accepts_plaintext()
            && self.resolved().stored_as == StoredAs::Text
    }

    /// If a row holds this value as plaintext, this is that plaintext, and otherwise NULL. Storing it
    /// lets the unique index see the duplicate. `typed` is the value before it was folded.
    pub(super) fn as_in_plaintext_row(
        &self,
        session: &Session,
        databases: &Databases,
        (typed, plaintext): (&[u8], &[u8]),
    ) -> Result<Expr, StatementError> {
        let (column, own) =
            (Expr::col(self.name().column.clone()), self.as_plaintext(session, plaintext)?);
        let mut rows = state_checks::rows_of(self.name(), column.clone());
        if !self.has_unfolded_rows() {
            rows.and_where(column.eq(own.clone()));
            return Ok(state_checks::of_rows(rows, own));
        }
        let spellings = [own.clone(), Func::lower(self.as_plaintext(session, typed)?).into()];
        rows.and_where(Func::lower(column).is_in(spellings.clone()));
        // A collation may also match another value, which must not be stored in place of this one.
        let exact = |text: Expr| databases.assertions().exact(text);
        let is_same = exact(Func::lower(Expr::col("found")).into()).is_in(spellings.map(exact));
        Ok(state_checks::of_rows(rows, Expr::case(is_same, Expr::col("found")).finally(own).into()))
    }

    /// Fails the statement while the column has plaintext, if some was seen there and the field does not accept it.
    pub(super) fn once_adopted(&self, session: &Session, value: Expr) -> Expr {
        let is_unadopted = session.rules(self).has_plaintext && !self.accepts_plaintext();
        let Some(databases) = session.databases.as_ref().filter(|_| is_unadopted) else {
            return value;
        };
        let mut rows = state_checks::rows_of(self.name(), Expr::cust("1"));
        rows.and_where(self.is_plaintext());
        let fails = state_checks::fails_if(databases, "count(*) > 0", StatementError::NotAdopted);
        checked(state_checks::of_rows(rows, fails), value)
    }

    /// Fails a write to a unique column if plaintext has arrived there unseen. So the write need not send
    /// its own plaintext. Ciphertext sorts together, so any plaintext is at one end of the index.
    pub(super) fn while_all_encrypted(&self, databases: &Databases, stored: Expr) -> Expr {
        [Order::Asc, Order::Desc].into_iter().fold(stored, |stored, order| {
            let column = Expr::col(self.name().column.clone());
            let mut end = state_checks::rows_of(self.name(), self.is_plaintext());
            end.and_where(column.clone().is_not_null()).order_by_expr(column, order);
            let is_found = "count(CASE WHEN found THEN 1 END) > 0";
            let fails = state_checks::fails_if(databases, is_found, StatementError::NotAdopted);
            checked(state_checks::of_rows(end, fails), stored)
        })
    }

    /// Holds for a row whose value does not start as ciphertext does.
    fn is_plaintext(&self) -> Expr {
        let magic: Value = match self.storage() {
            Storage::Text => String::from_utf8_lossy(MAGIC).as_ref().into(),
            Storage::Binary => MAGIC.into(),
        };
        let start = [
            Expr::col(self.name().column.clone()),
            Expr::cust("1"),
            Expr::cust(MAGIC.len().to_string()),
        ];
        Func::cust("substr").args(start).ne(magic)
    }
}
