//! What a statement's values have to be, for it to be right.

use dbcrypt_core::StatementError;
use dbcrypt_core::protection::{InForce, Protected};
use sea_orm::Value;

use crate::refusal::Refusal;

/// Opening a longer value would take a noticeable share of its statement's time.
const LONGEST_OPENED: usize = 64 << 10;

#[derive(Clone)]
pub(crate) enum Operand {
    /// By its index.
    Parameter(usize),
    Literal(Vec<u8>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Stored,
    Sought,
}

/// These operands go into one encrypted column, or are one list that it is compared with.
pub(crate) struct Demand {
    pub column: Protected,
    pub role: Role,
    pub operands: Vec<Operand>,
}

impl Demand {
    pub fn check(&self, in_force: InForce<'_>, parameters: &[Value]) -> Result<(), Refusal> {
        let (mut has_ciphertext, mut has_plaintext) = (false, false);
        let mut look_at = |bytes: Option<&[u8]>| {
            // Only the first is opened. A value of the wrong column is a mistake that every row has.
            let is_ours =
                bytes.is_some_and(|bytes| match has_ciphertext || bytes.len() > LONGEST_OPENED {
                    true => in_force.names_a_key(bytes),
                    false => in_force.opens(&self.column, bytes),
                });
            *(if is_ours { &mut has_ciphertext } else { &mut has_plaintext }) = true;
        };
        for operand in &self.operands {
            match operand {
                Operand::Literal(bytes) => look_at(Some(bytes)),
                Operand::Parameter(index) => match parameters.get(*index) {
                    Some(Value::Array(_, Some(values))) if self.role == Role::Sought => {
                        values
                            .iter()
                            .filter(|value| value.is_some())
                            .for_each(|value| look_at(bytes(value)));
                    }
                    Some(value) if !value.is_some() => {}
                    value => look_at(value.and_then(bytes)),
                },
            }
        }
        let cause = match self.role {
            _ if !has_plaintext => return Ok(()),
            Role::Stored if self.column.writes_plaintext => return Ok(()),
            // While a column is being adopted, a lookup lists both forms.
            Role::Sought if self.column.accepts_plaintext && has_ciphertext => return Ok(()),
            Role::Stored => StatementError::NotCiphertext,
            Role::Sought => StatementError::ComparedWithPlaintext,
        };
        Err(refusal(&self.column, cause))
    }
}

/// For a column that the program has no field for, the remedy is always to declare it.
pub(crate) fn refusal(column: &Protected, cause: StatementError) -> Refusal {
    Refusal::of(&column.name, if column.is_declared() { cause } else { StatementError::Undeclared })
}

fn bytes(value: &Value) -> Option<&[u8]> {
    match value {
        Value::String(text) => text.as_deref().map(str::as_bytes),
        Value::Bytes(bytes) => bytes.as_deref(),
        _ => None,
    }
}
