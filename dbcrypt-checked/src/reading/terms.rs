//! Where a value can come from, and the rules for where it may go.

use dbcrypt_core::StatementError;

use super::{Reader, Result, Stop};
use crate::demand::{self, Demand, Operand, Role};

#[derive(Clone)]
pub(super) enum Origin {
    /// A plain column, or something computed.
    Plain,
    /// A plain column that is part of the primary key of the table with this number.
    Key {
        table: usize,
        name: String,
    },
    Given(Operand),
    /// The word `DEFAULT`.
    Default,
    /// An encrypted column, by its index, in the table with this number.
    Encrypted {
        column: usize,
        table: usize,
    },
}

/// The origins that a value can have. NULL has none.
#[derive(Clone, Default)]
pub(super) struct Term(pub Vec<Origin>);

impl Term {
    pub fn plain() -> Self {
        Origin::Plain.into()
    }

    pub fn encrypted(&self) -> Option<usize> {
        self.0.iter().find_map(|origin| match origin {
            Origin::Encrypted { column, .. } => Some(*column),
            _ => None,
        })
    }
}

impl From<Origin> for Term {
    fn from(origin: Origin) -> Self {
        Self(vec![origin])
    }
}

impl Reader<'_> {
    pub(super) fn refusal(&self, column: usize, cause: StatementError) -> Stop {
        demand::refusal(self.columns[column], cause).into()
    }

    pub(super) fn refuse_encrypted(&self, term: &Term, cause: StatementError) -> Result<()> {
        term.encrypted().map_or(Ok(()), |column| Err(self.refusal(column, cause)))
    }

    /// `term` goes into an encrypted column.
    pub(super) fn store(&mut self, column: usize, term: &Term) -> Result<()> {
        let own = self.columns[column];
        for origin in &term.0 {
            match origin {
                Origin::Encrypted { column: other, .. }
                    if self.columns[*other].label == own.label => {}
                Origin::Encrypted { column: other, .. } => {
                    return Err(self.refusal(*other, StatementError::Copied));
                }
                _ if own.writes_plaintext => {}
                Origin::Given(operand) => {
                    let is_same = |demand: &&mut Demand| {
                        demand.role == Role::Stored && demand.column.name == own.name
                    };
                    match self.demands.iter_mut().find(is_same) {
                        Some(demand) => demand.operands.push(operand.clone()),
                        None => self.demand(column, Role::Stored, vec![operand.clone()]),
                    }
                }
                Origin::Default => self.store_default(column)?,
                Origin::Plain | Origin::Key { .. } => {
                    return Err(self.refusal(column, StatementError::NotCiphertext));
                }
            }
        }
        Ok(())
    }

    fn demand(&mut self, column: usize, role: Role, operands: Vec<Operand>) {
        self.demands.push(Demand { column: self.columns[column].clone(), role, operands });
    }

    /// `one` is tested for equality with each of `others`.
    pub(super) fn compare(&mut self, one: &Term, others: Vec<Term>) -> Result<()> {
        let Some(column) = one.encrypted() else {
            let mut encrypted = others.iter().filter(|other| other.encrypted().is_some());
            return encrypted.try_for_each(|other| self.compare(other, vec![one.clone()]));
        };
        let operand = |origin| match origin {
            Origin::Given(operand) => Ok(operand),
            _ => Err(self.refusal(column, StatementError::Joined)),
        };
        let operands =
            others.into_iter().flat_map(|other| other.0).map(operand).collect::<Result<_>>()?;
        self.demand(column, Role::Sought, operands);
        Ok(())
    }

    /// A value that is any one of `terms`. If one is encrypted, the others have to be fit for its column.
    pub(super) fn either(&mut self, terms: impl IntoIterator<Item = Term>) -> Result<Term> {
        let mut all = Term(terms.into_iter().flat_map(|term| term.0).collect());
        if let Some(column) = all.encrypted() {
            self.store(column, &all)?;
            all.0.retain(|origin| matches!(origin, Origin::Encrypted { .. }));
            all.0.dedup_by_key(|origin| match origin {
                Origin::Encrypted { column, table } => Some((*column, *table)),
                _ => None,
            });
        }
        Ok(all)
    }

    /// Rows that agree in `terms` become one. Equal plaintexts need not agree as ciphertext, which is
    /// harmless only where the row's primary key is among the terms too.
    pub(super) fn group(&self, terms: &[Term]) -> Result<()> {
        let origins = || terms.iter().flat_map(|term| &term.0);
        for origin in origins() {
            let &Origin::Encrypted { column, table } = origin else { continue };
            let is_listed = |part: &&str| {
                origins().any(|own| matches!(own, Origin::Key { table: other, name } if *other == table && name == part))
            };
            let key = &self.columns[column].key;
            if key.is_empty() || !key.iter().all(is_listed) {
                return Err(self.refusal(column, StatementError::Grouped));
            }
        }
        Ok(())
    }
}
