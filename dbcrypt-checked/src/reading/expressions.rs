//! Reduces an expression to its term.

use dbcrypt_core::StatementError::{Grouped, UnsupportedOperator, UsedInExpression};
use sqlparser::ast::{
    BinaryOperator as Operator, DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr,
    FunctionArguments, InTarget, Value,
};

use super::terms::{Origin, Term};
use super::{Reader, Result};
use crate::demand::Operand;

/// A cast to one of these changes no byte of a value.
const LOSSLESS_TYPES: [&str; 6] =
    ["text", "varchar", "character varying", "bytea", "blob", "binary"];

fn is_equality(operator: &Operator) -> bool {
    matches!(operator, Operator::Eq | Operator::NotEq | Operator::Spaceship)
}

fn is_range(operator: &Operator) -> bool {
    matches!(operator, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq)
}

impl Reader<'_> {
    pub(super) fn expression(&mut self, expr: &Expr) -> Result<Term> {
        let term = self.deeper(|reader| reader.reduce(expr))?;
        self.spend(term.0.len()).map(|()| term)
    }

    fn reduce(&mut self, expr: &Expr) -> Result<Term> {
        match expr {
            Expr::Identifier(word)
                if word.quote_style.is_none() && word.value.eq_ignore_ascii_case("default") =>
            {
                Ok(Origin::Default.into())
            }
            Expr::Identifier(name) => self.column(&[self.name(name)]),
            Expr::CompoundIdentifier(names) => {
                self.column(&names.iter().map(|name| self.name(name)).collect::<Vec<_>>())
            }
            Expr::QualifiedWildcard(name, _) => {
                Ok(self.source(&self.path(name)).map_or_else(Term::plain, |row| row.whole()))
            }
            Expr::Value(value) => Ok(given(&value.value)),
            Expr::Nested(inner) | Expr::Collate { expr: inner, .. } => self.expression(inner),
            Expr::Cast { expr: inner, data_type, .. } => {
                let (term, to) = (self.expression(inner)?, data_type.to_string().to_lowercase());
                let is_whole = LOSSLESS_TYPES.contains(&to.trim_matches('"'))
                    || to == "char" && self.backend == sea_orm::DbBackend::MySql;
                if is_whole || term.0.is_empty() {
                    return Ok(term);
                }
                self.refuse_encrypted(&term, UsedInExpression).map(|()| Term::plain())
            }
            Expr::IsNull(inner) | Expr::IsNotNull(inner) => {
                self.expression(inner).map(|_| Term::plain())
            }
            Expr::Exists { subquery, .. } => self.query(subquery).map(|_| Term::plain()),
            Expr::Subquery(query) => {
                let terms = self.query(query)?.terms();
                self.either(terms)
            }
            Expr::BinaryOp { left, op, right }
            | Expr::AnyOp { left, compare_op: op, right, .. }
            | Expr::AllOp { left, compare_op: op, right }
                if is_equality(op) =>
            {
                self.equality(left, std::slice::from_ref(right))
            }
            Expr::IsDistinctFrom(left, right) | Expr::IsNotDistinctFrom(left, right) => {
                self.equality(left, std::slice::from_ref(right))
            }
            Expr::In { expr: left, target: InTarget::List(list), .. } => self.equality(left, list),
            Expr::In { expr: left, target: InTarget::Subquery(query), .. } => {
                let (left, right) = (self.row(left)?, self.query(query)?);
                let is_plain = right.has_more;
                let mut right = right.terms().into_iter();
                for own in &left {
                    let other = right.next().or_else(|| is_plain.then(Term::plain));
                    self.compare(own, other.into_iter().collect())?;
                }
                Ok(Term::plain())
            }
            Expr::BinaryOp { .. } => self.chain(expr),
            Expr::Case { operand, conditions, else_result, .. } => {
                let mut results = Vec::new();
                for case in conditions {
                    match operand {
                        Some(operand) => {
                            self.equality(operand, std::slice::from_ref(&case.condition))?
                        }
                        None => self.parts(&case.condition, false, UsedInExpression)?,
                    };
                    results.push(self.expression(&case.result)?);
                }
                results.extend(
                    else_result.as_deref().map(|result| self.expression(result)).transpose()?,
                );
                self.either(results)
            }
            Expr::Function(function) => self.function(function),
            Expr::Like { .. }
            | Expr::ILike { .. }
            | Expr::RLike { .. }
            | Expr::SimilarTo { .. }
            | Expr::Between { .. } => self.parts(expr, true, UnsupportedOperator),
            Expr::MatchAgainst { columns, .. } => {
                for name in columns {
                    self.refuse_encrypted(&self.column(&self.path(name))?, UnsupportedOperator)?;
                }
                Ok(Term::plain())
            }
            _ => self.parts(expr, true, UsedInExpression),
        }
    }

    /// `a OR b OR c ...` nests to the left, and may be long. So this is a loop.
    fn chain(&mut self, mut rest: &Expr) -> Result<Term> {
        let mut cause = UsedInExpression;
        while let Expr::BinaryOp { left, op, right } = rest
            && !is_equality(op)
        {
            cause = if is_range(op) { UnsupportedOperator } else { UsedInExpression };
            if !self.is_for_unfolded_rows(left, op, right)? {
                let term = self.expression(right)?;
                self.refuse_encrypted(&term, cause)?;
            }
            rest = left;
        }
        let term = self.expression(rest)?;
        self.refuse_encrypted(&term, cause).map(|()| Term::plain())
    }

    /// A `lowercase` field that accepts plaintext is looked up as `c IN (...) OR lower(c) IN (...)`.
    fn is_for_unfolded_rows(&mut self, left: &Expr, op: &Operator, right: &Expr) -> Result<bool> {
        let last = if let Expr::BinaryOp { right, .. } = left { right } else { left };
        let (Some(column), Some(Expr::Function(folded))) = (listed(last), listed(right)) else {
            return Ok(false);
        };
        Ok(matches!((op, column), (Operator::Or | Operator::And, Expr::CompoundIdentifier(_)))
            && matches!(&folded.args, FunctionArguments::List(list) if matches!(list.args[..], [FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::CompoundIdentifier(_)))]))
            && folded.to_string().eq_ignore_ascii_case(&format!("lower({column})"))
            && self
                .expression(column)?
                .encrypted()
                .is_some_and(|own| self.columns[own].accepts_plaintext))
    }

    /// The parts of a row such as `(a, b)`, or the one value that `expr` is.
    pub(super) fn row(&mut self, expr: &Expr) -> Result<Vec<Term>> {
        match expr {
            Expr::Tuple(parts) => parts.iter().map(|part| self.expression(part)).collect(),
            Expr::Subquery(query) => match self.query(query)? {
                rows if rows.has_more => Ok(vec![rows.whole()]),
                rows => Ok(rows.terms()),
            },
            _ => Ok(vec![self.expression(expr)?]),
        }
    }

    fn equality(&mut self, left: &Expr, list: &[impl std::borrow::Borrow<Expr>]) -> Result<Term> {
        let left = self.row(left)?;
        let mut others = vec![Vec::new(); left.len()];
        for item in list {
            let mut row = self.row(item.borrow())?.into_iter();
            others.iter_mut().for_each(|terms| terms.push(row.next().unwrap_or_else(Term::plain)));
        }
        left.iter().zip(others).try_for_each(|(own, others)| self.compare(own, others))?;
        Ok(Term::plain())
    }

    fn function(&mut self, function: &Function) -> Result<Term> {
        let FunctionArguments::List(list) = &function.args else {
            return self.parts(function, false, UsedInExpression);
        };
        let mut arguments = Vec::new();
        for argument in &list.args {
            arguments.push(match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) => self.expression(expr)?,
                FunctionArg::Unnamed(FunctionArgExpr::QualifiedWildcard(name)) => {
                    self.source(&self.path(name)).map_or_else(Term::plain, |row| row.whole())
                }
                other => self.parts(other, false, UsedInExpression)?,
            });
        }
        self.parts(&list.clauses, false, UsedInExpression)?;
        self.parts(&function.within_group, false, UsedInExpression)?;
        self.parts(&function.filter, false, UsedInExpression)?;
        self.parts(&function.over, false, UsedInExpression)?;
        let is_distinct = list.duplicate_treatment == Some(DuplicateTreatment::Distinct);
        let name = self.path(&function.name).join(".").to_lowercase();
        let cause = match name.as_str() {
            "count" if !is_distinct => return Ok(Term::plain()),
            // The last two are the new row in MySQL's and MariaDB's upserts.
            "coalesce" | "ifnull" | "values" | "value" => return self.either(arguments),
            "concat" if arguments.len() == 1 && self.backend == sea_orm::DbBackend::MySql => {
                return self.either(arguments);
            }
            "if" | "iif" if !arguments.is_empty() => {
                self.refuse_encrypted(&arguments.remove(0), UsedInExpression)?;
                return self.either(arguments);
            }
            "count" => Grouped,
            "min" | "max" | "sum" | "avg" => UnsupportedOperator,
            _ => UsedInExpression,
        };
        arguments
            .iter()
            .try_for_each(|term| self.refuse_encrypted(term, cause))
            .map(|()| Term::plain())
    }
}

/// The `x` of `x IN (...)`.
fn listed(mut expr: &Expr) -> Option<&Expr> {
    loop {
        match expr {
            Expr::Nested(inner) => expr = inner,
            Expr::In { expr, target: InTarget::List(_), .. } => return Some(expr),
            _ => return None,
        }
    }
}

fn given(value: &Value) -> Term {
    let operand = match value {
        Value::Null => return Term::default(),
        Value::Placeholder(name) => {
            let number = name.get(1..).and_then(|number| number.parse::<usize>().ok());
            Operand::Parameter(number.unwrap_or(0).wrapping_sub(1))
        }
        Value::HexStringLiteral(digits) => {
            Operand::Literal(hex::decode(digits).unwrap_or_default())
        }
        other => {
            let text = other.clone().into_string().unwrap_or_default();
            let as_bytes = text.strip_prefix(r"\x").and_then(|digits| hex::decode(digits).ok());
            Operand::Literal(as_bytes.unwrap_or(text.into()))
        }
    };
    Origin::Given(operand).into()
}
