//! Works out what a statement's text does to encrypted columns.
//!
//! An encrypted column may be selected, tested for NULL, counted, copied to a column with its label, or
//! given or compared with ciphertext. Each expression is reduced to a [`Term`], which lists where its
//! value can come from. Whatever syntax is not handled by name may not involve an encrypted column.

mod expressions;
mod queries;
mod scope;
mod terms;
mod tokens;
mod writes;

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use dbcrypt_core::StatementError;
use dbcrypt_core::database::TableName;
use dbcrypt_core::protection::{Layout, Protected};
use sea_orm::DbBackend;
use sqlparser::ast::{Expr, Query, Statement, Visit, Visitor};
use sqlparser::dialect::{Dialect, MySqlDialect, PostgreSqlDialect, SQLiteDialect};
use sqlparser::parser::{Parser, ParserError};

use crate::demand::Demand;
use crate::refusal::Refusal;
use scope::Source;
use terms::Term;

const LONGEST_TEXT: usize = 16 << 20;
/// How deeply parentheses, subqueries and the like may nest.
const DEEPEST: usize = 128;
/// The stack for reading a tree of that depth, and for dropping each link of a chain of operators.
const STACK: (usize, usize) = (4 << 20, 1 << 10);

/// The steps that reading may take: for any text, and for each token. A short text can double its work at each level.
const STEPS: (usize, usize) = (1 << 20, 16);

/// The tables that have been described. `None` stands for one that could not be.
pub(crate) type Layouts = BTreeMap<TableName, Option<Layout>>;

pub(crate) enum Stop {
    Refused(Refusal),
    /// The text has to be read again, once this table has been described.
    Needs(TableName),
}

type Result<T> = std::result::Result<T, Stop>;

impl From<Refusal> for Stop {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Returns what the statement's values have to be.
pub(crate) fn read(
    backend: DbBackend,
    sql: &str,
    all: &[Protected],
    layouts: &Layouts,
) -> Result<Vec<Demand>> {
    let folded = sql.to_lowercase();
    let columns: Vec<_> =
        all.iter().filter(|column| mentions(&folded, &column.name.table)).collect();
    if columns.is_empty() {
        return Ok(Vec::new());
    }
    if sql.len() > LONGEST_TEXT {
        return Err(Refusal::TOO_COMPLEX.into());
    }
    let unparsed = || match columns.iter().find(|column| mentions(&folded, &column.name.column)) {
        Some(column) => Err(Refusal::of(&column.name, StatementError::Unparsed).into()),
        None => Ok(Vec::new()),
    };
    let dialect: &dyn Dialect = match backend {
        DbBackend::Postgres => &PostgreSqlDialect {},
        DbBackend::MySql => &MySqlDialect {},
        _ => &SQLiteDialect {},
    };
    let Some((tokens, longest_chain)) = tokens::prepare(dialect, sql, &columns)? else {
        return unparsed();
    };
    let steps_left = STEPS.0 + STEPS.1 * tokens.len();
    stacker::grow(STACK.0 + STACK.1 * longest_chain, || {
        match Parser::new(dialect)
            .with_recursion_limit(DEEPEST)
            .with_tokens(tokens)
            .parse_statements()
        {
            Err(ParserError::RecursionLimitExceeded) => Err(Refusal::TOO_COMPLEX.into()),
            Err(_) => unparsed(),
            Ok(statements) => {
                let mut reader = Reader::new(backend, &columns, layouts, steps_left);
                statements
                    .iter()
                    .try_for_each(|statement| reader.statement(statement).map(drop))?;
                Ok(reader.demands)
            }
        }
    })
}

/// Whether a text in lower case has this name as a word of its own.
fn mentions(text: &str, name: &str) -> bool {
    // A quote within a name is doubled in the text.
    let name = name.to_lowercase();
    let name = name.split(['"', '`']).max_by_key(|part| part.len()).unwrap_or_default();
    let is_edge = |next: Option<char>| next.is_none_or(|own| !own.is_alphanumeric() && own != '_');
    text.match_indices(name).any(|(at, _)| {
        is_edge(text[..at].chars().next_back()) && is_edge(text[at + name.len()..].chars().next())
    })
}

struct Reader<'a> {
    backend: DbBackend,
    columns: &'a [&'a Protected],
    layouts: &'a Layouts,
    /// What each enclosing query reads from, the innermost last.
    scopes: Vec<Vec<Source>>,
    /// The common table expressions that are in sight.
    named_queries: Vec<Source>,
    /// How many tables have been met. It numbers them.
    tables: usize,
    depth: usize,
    steps_left: usize,
    demands: Vec<Demand>,
}

impl<'a> Reader<'a> {
    fn new(
        backend: DbBackend,
        columns: &'a [&'a Protected],
        layouts: &'a Layouts,
        steps_left: usize,
    ) -> Self {
        let (scopes, named_queries, demands) = Default::default();
        Self {
            backend,
            columns,
            layouts,
            scopes,
            named_queries,
            tables: 0,
            depth: 0,
            steps_left,
            demands,
        }
    }

    fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps_left = self.steps_left.checked_sub(steps).ok_or(Refusal::TOO_COMPLEX)?;
        Ok(())
    }

    /// Bounds the recursion. The parser does not, for a chain such as `a IS NULL IS NULL ...`.
    fn deeper<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth > 2 * DEEPEST {
            return Err(Refusal::TOO_COMPLEX.into());
        }
        self.spend(1)?;
        self.depth += 1;
        let outcome = read(self);
        self.depth -= 1;
        outcome
    }

    /// Reads the outermost expressions, queries and statements within `node`, and refuses with `cause`
    /// if one gives an encrypted value. `is_one` says that `node` is itself one of those three.
    fn parts(&mut self, node: &impl Visit, is_one: bool, cause: StatementError) -> Result<Term> {
        match node.visit(&mut Parts { reader: self, depth: usize::from(!is_one), cause }) {
            ControlFlow::Break(stop) => Err(stop),
            ControlFlow::Continue(()) => Ok(Term::plain()),
        }
    }
}

struct Parts<'r, 'a> {
    reader: &'r mut Reader<'a>,
    depth: usize,
    cause: StatementError,
}

impl<'a> Parts<'_, 'a> {
    fn enter(
        &mut self,
        read: impl FnOnce(&mut Reader<'a>) -> Result<Vec<Term>>,
    ) -> ControlFlow<Stop> {
        self.depth += 1;
        if self.depth != 2 {
            return ControlFlow::Continue(());
        }
        let outcome = read(self.reader).and_then(|terms| {
            terms.iter().try_for_each(|term| self.reader.refuse_encrypted(term, self.cause))
        });
        outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn leave(&mut self) -> ControlFlow<Stop> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }
}

impl Visitor for Parts<'_, '_> {
    type Break = Stop;

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Stop> {
        self.enter(|reader| Ok(vec![reader.expression(expr)?]))
    }

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Stop> {
        self.enter(|reader| Ok(reader.query(query)?.terms()))
    }

    fn pre_visit_statement(&mut self, statement: &Statement) -> ControlFlow<Stop> {
        self.enter(|reader| reader.statement(statement).map(|_| Vec::new()))
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<Stop> {
        self.leave()
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Stop> {
        self.leave()
    }

    fn post_visit_statement(&mut self, _: &Statement) -> ControlFlow<Stop> {
        self.leave()
    }
}
