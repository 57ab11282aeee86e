//! Reads a query, and gives the rows that it returns.

use dbcrypt_core::StatementError::{Copied, Joined, UsedInExpression};
use sqlparser::ast::{
    Distinct, Expr, GroupByExpr, JoinConstraint, JoinOperator, OrderBy, OrderByKind, Query, Select,
    SelectItem, SelectItemQualifiedWildcardKind as Qualified, SetExpr, SetOperator, SetQuantifier,
    TableFactor, TableWithJoins, Value, With,
};

use super::scope::Source;
use super::terms::Term;
use super::{Reader, Result};

impl Reader<'_> {
    pub(super) fn query(&mut self, query: &Query) -> Result<Source> {
        let in_sight = self.named_queries.len();
        let rows = self.deeper(|reader| {
            query.with.iter().try_for_each(|with| reader.with(with))?;
            reader.parts(&query.limit_clause, false, UsedInExpression)?;
            match &*query.body {
                SetExpr::Select(select) => reader
                    .within(Vec::new(), |reader| reader.select(select, query.order_by.as_ref())),
                body => {
                    let rows = reader.body(body)?;
                    reader.within(vec![rows.clone()], |reader| {
                        reader.order(query.order_by.as_ref(), &rows)
                    })?;
                    Ok(rows)
                }
            }
        });
        self.named_queries.truncate(in_sight);
        rows
    }

    fn with(&mut self, with: &With) -> Result<()> {
        for named in &with.cte_tables {
            let in_sight = self.named_queries.len();
            // A recursive query reads its own rows, and only its first part says what those are.
            if let (true, SetExpr::SetOperation { left, .. }) = (with.recursive, &*named.query.body)
            {
                let first = self.body(left)?;
                self.named_queries.push(self.aliased(first, Some(&named.alias))?);
            }
            let rows = self.query(&named.query)?;
            self.named_queries.truncate(in_sight);
            self.named_queries.push(self.aliased(rows, Some(&named.alias))?);
        }
        Ok(())
    }

    fn body(&mut self, body: &SetExpr) -> Result<Source> {
        self.deeper(|reader| match body {
            SetExpr::Select(select) => {
                reader.within(Vec::new(), |reader| reader.select(select, None))
            }
            SetExpr::Query(query) => reader.query(query),
            SetExpr::SetOperation { .. } => reader.set_operations(body),
            SetExpr::Values(values) => {
                let mut columns = Vec::<Vec<Term>>::new();
                for row in &values.rows {
                    columns.resize(columns.len().max(row.content.len()), Vec::new());
                    for (terms, expr) in columns.iter_mut().zip(&row.content) {
                        terms.push(reader.expression(expr)?);
                    }
                }
                let column =
                    |(index, terms)| Ok((format!("column{}", index + 1), reader.either(terms)?));
                let columns = columns.into_iter().enumerate().map(column).collect::<Result<_>>()?;
                Ok(Source { columns, ..Source::default() })
            }
            SetExpr::Insert(own)
            | SetExpr::Update(own)
            | SetExpr::Delete(own)
            | SetExpr::Merge(own) => reader.statement(own),
            SetExpr::Table(table) => {
                let path: Vec<_> = table
                    .schema_name
                    .iter()
                    .chain(&table.table_name)
                    .map(|name| reader.name(name))
                    .collect();
                let source = reader.named(&path)?;
                reader.in_full(source)
            }
        })
    }

    /// `a UNION b UNION c ...` nests to the left, and may be long. So this is a loop.
    fn set_operations(&mut self, mut first: &SetExpr) -> Result<Source> {
        let mut later = Vec::new();
        while let SetExpr::SetOperation { left, op, set_quantifier, right } = first {
            later.push((*op == SetOperator::Union && *set_quantifier == SetQuantifier::All, right));
            first = left;
        }
        let mut rows = self.body(first)?;
        for (keeps_all, body) in later.into_iter().rev() {
            let more = self.body(body)?;
            // Plain rows of an unknown table may be on one side.
            if rows.has_more != more.has_more {
                let known = if rows.has_more { &more } else { &rows };
                self.refuse_encrypted(&known.whole(), Joined)?;
                rows = Source::unknown();
                continue;
            }
            for ((_, term), other) in rows.columns.iter_mut().zip(more.terms()) {
                *term = self.either([std::mem::take(term), other])?;
            }
            if !keeps_all && rows.is_encrypted() {
                self.group(&rows.clone().terms())?;
            }
        }
        Ok(rows)
    }

    fn select(&mut self, select: &Select, order: Option<&OrderBy>) -> Result<Source> {
        select.from.iter().try_for_each(|from| self.from(from))?;
        let rows = self.projection(&select.projection)?;
        if select.into.is_some() {
            self.refuse_encrypted(&rows.whole(), Copied)?;
        }
        // The other clauses may use the names that the projection gives, where no column has them.
        let level = self.scopes.len().saturating_sub(1);
        let mut aliases = Source { has_more: false, ..rows.clone() };
        aliases
            .columns
            .retain(|(name, _)| self.innermost().iter().all(|own| self.find(own, name).is_none()));
        self.scopes.insert(level, vec![aliases]);
        let outcome = self.clauses(select, order, &rows);
        self.scopes.remove(level);
        outcome.map(|()| rows)
    }

    fn clauses(&mut self, select: &Select, order: Option<&OrderBy>, rows: &Source) -> Result<()> {
        for condition in [&select.selection, &select.having, &select.qualify] {
            self.condition(condition.as_ref())?;
        }
        self.parts(&select.named_window, false, UsedInExpression)?;
        let mut group = |list: &[Expr]| {
            let terms = list
                .iter()
                .map(|expr| self.sort_key(expr, rows, false))
                .collect::<Result<Vec<_>>>()?;
            self.group(&terms)
        };
        if let GroupByExpr::Expressions(list, _) = &select.group_by {
            group(list)?;
        }
        match &select.distinct {
            Some(Distinct::On(list)) => group(list)?,
            Some(Distinct::Distinct) => self.group(&rows.clone().terms())?,
            Some(Distinct::All) | None => {}
        }
        self.order(order, rows)
    }

    pub(super) fn condition(&mut self, condition: Option<&Expr>) -> Result<()> {
        let term = condition.map(|expr| self.expression(expr)).transpose()?;
        term.map_or(Ok(()), |term| self.refuse_encrypted(&term, UsedInExpression))
    }

    fn order(&mut self, order: Option<&OrderBy>, rows: &Source) -> Result<()> {
        let Some(OrderBy { kind: OrderByKind::Expressions(list), .. }) = order else {
            return Ok(());
        };
        for key in list {
            let term = self.sort_key(&key.expr, rows, true)?;
            self.refuse_encrypted(&term, UsedInExpression)?;
        }
        Ok(())
    }

    /// A number stands for a column of `rows`. With `prefers_rows`, so does a name that one has.
    fn sort_key(&mut self, expr: &Expr, rows: &Source, prefers_rows: bool) -> Result<Term> {
        let listed = match expr {
            Expr::Identifier(name) if prefers_rows => self.find(rows, &self.name(name)),
            Expr::Value(value) if let Value::Number(place, _) = &value.value => {
                let place =
                    place.to_string().parse::<usize>().ok().and_then(|place| place.checked_sub(1));
                place
                    .filter(|_| !rows.has_more)
                    .and_then(|place| Some(rows.columns.get(place)?.1.clone()))
            }
            _ => None,
        };
        listed.map_or_else(|| self.expression(expr), Ok)
    }

    pub(super) fn projection(&mut self, items: &[SelectItem]) -> Result<Source> {
        let (mut rows, mut has_secrets) =
            (Source::default(), self.innermost().iter().any(Source::is_encrypted));
        for item in items {
            let all = match item {
                SelectItem::UnnamedExpr(expr) => {
                    rows.columns.push((self.implied_name(expr), self.expression(expr)?));
                    continue;
                }
                SelectItem::ExprWithAlias { expr, alias } => {
                    rows.columns.push((self.name(alias), self.expression(expr)?));
                    continue;
                }
                SelectItem::Wildcard(_) => self.innermost().to_vec(),
                SelectItem::QualifiedWildcard(Qualified::ObjectName(name), _) => {
                    vec![self.source(&self.path(name)).map_or_else(Source::unknown, Clone::clone)]
                }
                other => {
                    self.parts(other, false, UsedInExpression).map(|_| vec![Source::unknown()])?
                }
            };
            has_secrets |= all.iter().any(Source::is_encrypted);
            for source in all {
                let source = if has_secrets { self.in_full(source)? } else { source };
                self.spend(source.size())?;
                rows.has_more |= source.has_more;
                rows.columns.extend(source.columns);
            }
        }
        Ok(rows)
    }

    fn implied_name(&self, expr: &Expr) -> String {
        match expr {
            Expr::Identifier(name) => self.name(name),
            Expr::CompoundIdentifier(names) => {
                names.last().map(|name| self.name(name)).unwrap_or_default()
            }
            Expr::Cast { expr, .. } | Expr::Nested(expr) => self.implied_name(expr),
            _ => String::new(),
        }
    }

    /// Adds a `FROM` item, with all that is joined to it, to the innermost scope.
    pub(super) fn from(&mut self, from: &TableWithJoins) -> Result<()> {
        use JoinOperator::*;
        self.factor(&from.relation)?;
        for join in &from.joins {
            self.factor(&join.relation)?;
            match &join.join_operator {
                Join(on) | Inner(on) | Left(on) | LeftOuter(on) | Right(on) | RightOuter(on)
                | FullOuter(on) | CrossJoin(on) | StraightJoin(on) => self.join(on)?,
                other => self.parts(other, false, Joined).map(drop)?,
            }
        }
        Ok(())
    }

    fn join(&mut self, on: &JoinConstraint) -> Result<()> {
        let sources = self.innermost();
        let shared: Vec<_> = match on {
            JoinConstraint::On(condition) => return self.condition(Some(condition)),
            JoinConstraint::Using(names) | JoinConstraint::UsingAlias(names, _) => {
                names.iter().flat_map(|name| self.path(name)).collect()
            }
            JoinConstraint::Natural if let Some((last, earlier)) = sources.split_last() => {
                let earlier = earlier
                    .iter()
                    .map(|source| self.in_full(source.clone()))
                    .collect::<Result<Vec<_>>>()?;
                let names = self.in_full(last.clone())?.columns.into_iter().map(|(name, _)| name);
                names
                    .filter(|name| earlier.iter().any(|source| self.find(source, name).is_some()))
                    .collect()
            }
            _ => Vec::new(),
        };
        let mut terms = shared
            .iter()
            .flat_map(|name| sources.iter().filter_map(|source| self.find(source, name)));
        terms.try_for_each(|term| self.refuse_encrypted(&term, Joined))
    }

    pub(super) fn factor(&mut self, factor: &TableFactor) -> Result<()> {
        let source = match factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                let source = self.named(&self.path(name))?;
                self.aliased(source, alias.as_ref())?
            }
            TableFactor::Derived { subquery, alias, .. } => {
                let rows = self.query(subquery)?;
                self.aliased(rows, alias.as_ref())?
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let before = self.innermost().len();
                self.deeper(|reader| reader.from(table_with_joins))?;
                let Some(alias) = alias else { return Ok(()) };
                let columns = self.innermost()[before..]
                    .iter()
                    .flat_map(|source| source.columns.clone())
                    .collect();
                self.aliased(Source { columns, ..Source::unknown() }, Some(alias))?
            }
            other => self.parts(other, false, UsedInExpression).map(|_| Source::unknown())?,
        };
        self.spend(source.size())?;
        self.scopes.last_mut().into_iter().for_each(|scope| scope.push(source.clone()));
        Ok(())
    }

    /// A common table expression, or else a table.
    fn named(&mut self, path: &[String]) -> Result<Source> {
        let is_it = |query: &&Source| matches!(path, [name] if self.is_same(&query.name, name));
        match self.named_queries.iter().rfind(is_it) {
            Some(query) => Ok(query.clone()),
            None => self.table(path),
        }
    }
}
