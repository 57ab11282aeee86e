//! A write to a unique column. It offers its value in every form, and the statement picks by the pin.

use sea_orm::sea_query::{CaseStatement, Expr, ExprTrait, Func, LockType, Query, SelectStatement};

use super::session::{ColumnRules, Databases, Session};
use super::write::reads_as_plaintext;
use super::{Field, state_checks};
use crate::StatementError;
use crate::cipher::ColumnCipher;
use crate::cipher::envelope::Form;
use crate::database::{Mark, OWN_ROW};
use crate::state::catalog::Pin;

impl Field {
    pub(super) fn must_ask_for_pin(&self, databases: &Databases, rules: &ColumnRules) -> bool {
        // `decrypt` can move the pin to plaintext while instances that accept plaintext are running.
        let is_known =
            rules.pin_is_fixed && !self.accepts_plaintext() && databases.permit.is_leased_now();
        (rules.pinned || self.is_unique()) && !is_known
    }

    /// The value in the form that the pin asks for. It is NULL where the write's usual value is right.
    pub(super) fn as_pinned(
        &self,
        (session, databases): (&Session, &Databases),
        cipher: &ColumnCipher,
        form: Form<'_>,
        plaintext: &[u8],
    ) -> Result<Expr, StatementError> {
        let rules = session.rules(self);
        if rules.blocked {
            return Err(StatementError::RotationNeeded);
        }
        let mut sealed = Vec::new();
        for key in cipher.keys() {
            for padding in self.paddings(rules) {
                let stored = self.stored(key, Form { padding, ..form }, plaintext)?;
                sealed.push((Pin::to(key.checksum(), padding), stored));
            }
        }
        // With one form, no pin that is moving can be followed.
        let may_move = sealed.len() > 1;
        let mut pins = self.pin_row();
        if may_move {
            pins.expr_as(self.pin_for_value(&sealed)?, "pin");
            pins = Query::select().from_subquery(pins, OWN_ROW).take();
        }
        // The places have taken a parameter, and a statement has room for only so many.
        let usual = match self.spec.write_plaintext {
            true => Pin::Plaintext,
            false => Pin::to(cipher.first().checksum(), form.padding),
        };
        let usual = Some(usual).filter(|_| may_move && databases.backend.is_some());
        let offer = |(pin, stored)| {
            (pin, if Some(pin) == usual { Expr::null() } else { self.as_parameter(stored) })
        };
        let mut offers: Vec<_> = sealed.into_iter().map(offer).collect();
        if self.spec.write_plaintext || self.spec.accept_plaintext && rules.pin_is_plaintext {
            let offer = match reads_as_plaintext(plaintext) {
                _ if usual == Some(Pin::Plaintext) => Expr::null(),
                true => self.as_plaintext(session, plaintext)?,
                false => self.seal(cipher.first(), form, plaintext)?,
            };
            offers.push((Pin::Plaintext, offer));
        }
        Ok(pick(databases, pins, offers))
    }

    /// NULL, and it fails the statement once the column is pinned to anything but plaintext.
    pub(super) fn while_pinned_to_plaintext(&self, databases: &Databases) -> Expr {
        pick(databases, self.pin_row(), vec![(Pin::Plaintext, Expr::null())])
    }

    /// The shared lock makes a change of pin wait for this write, and this write for it.
    fn pin_row(&self) -> SelectStatement {
        let (name, mut select) = (self.name(), Query::select());
        let schema = name.schema.as_deref().unwrap_or_default();
        for (column, part) in
            [("schema_name", schema), ("table_name", &name.table), ("column_name", &name.column)]
        {
            select.and_where(is_name(column, part));
        }
        select.from("dbcrypt_columns").lock(LockType::Share).take()
    }

    /// The pin. Of one that is moving, the side that this value is on. It is the same SQL on every database.
    fn pin_for_value(&self, sealed: &[(Pin, Vec<u8>)]) -> Result<Expr, StatementError> {
        let form_at = |start: usize| format!("rtrim(substr(pin, {start}, {}))", Pin::FORM_WIDTH);
        let (from, mut places, mut starts) = (form_at(Pin::FROM_AT), String::new(), String::new());
        for (pin, stored) in sealed {
            starts += &format!(" WHEN '{pin}' THEN {}", places.len() + 1);
            places += &Mark::place(stored, self.storage()).ok_or(StatementError::WrongType)?;
        }
        let cut = format!("CASE {from}{starts} END, {}", Mark::PLACE_LENGTH);
        let place = Expr::from(Func::cust("substr").arg(places).arg(Expr::cust(cut)));
        let mark = Expr::cust(format!("substr(pin, {}, {})", Pin::MARK_AT, Mark::LENGTH));
        Ok(CaseStatement::new()
            .case(Expr::cust(format!("length(pin) < {}", Pin::TO_AT)), Expr::cust("pin"))
            .case(place.lt(mark), Expr::cust(form_at(Pin::TO_AT)))
            .finally(Expr::cust(from))
            .into())
    }
}

/// The offer that the `pin` of `pins` names, or NULL if there is no pin.
fn pick(databases: &Databases, mut pins: SelectStatement, offers: Vec<(Pin, Expr)>) -> Expr {
    let mut choice = CaseStatement::new();
    for (pin, offer) in offers {
        choice = choice.case(Expr::cust(format!("pin = '{pin}'")), offer);
    }
    let otherwise =
        state_checks::fails_if(databases, "pin IS NOT NULL", StatementError::UniqueColumnChanged);
    pins.expr(choice.case(otherwise, Expr::null()));
    Expr::SubQuery(None, Box::new(pins.into()))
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
