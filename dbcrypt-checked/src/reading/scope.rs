//! Which column a name means.

use dbcrypt_core::database::TableName;
use dbcrypt_core::protection::Layout;
use sea_orm::DbBackend;
use sqlparser::ast::{Ident, ObjectName, TableAlias};

use super::terms::{Origin, Term};
use super::{Reader, Result, Stop};

/// A table, or the rows of a query.
#[derive(Clone, Default)]
pub(super) struct Source {
    /// What the statement calls it.
    pub name: String,
    /// Of a query, all that are known, in order. Of a table, the encrypted ones and the primary key.
    pub columns: Vec<(String, Term)>,
    /// Whether it has further columns, which are plain.
    pub has_more: bool,
    pub table: Option<TableName>,
}

impl Source {
    pub fn unknown() -> Self {
        Self { has_more: true, ..Self::default() }
    }

    pub fn terms(self) -> Vec<Term> {
        self.columns.into_iter().map(|(_, term)| term).collect()
    }

    /// The steps that it takes to copy it.
    pub fn size(&self) -> usize {
        self.columns.iter().map(|(_, term)| 1 + term.0.len()).sum()
    }

    pub fn is_encrypted(&self) -> bool {
        self.columns.iter().any(|(_, term)| term.encrypted().is_some())
    }

    /// The row as one value.
    pub fn whole(&self) -> Term {
        let mut terms = self.columns.iter().map(|(_, term)| term);
        terms.find(|term| term.encrypted().is_some()).map_or_else(Term::plain, Clone::clone)
    }
}

impl<'a> Reader<'a> {
    pub(super) fn name(&self, ident: &Ident) -> String {
        match (self.backend, ident.quote_style) {
            (DbBackend::Postgres, None) => ident.value.to_ascii_lowercase(),
            _ => ident.value.clone(),
        }
    }

    pub(super) fn path(&self, name: &ObjectName) -> Vec<String> {
        name.0.iter().filter_map(|part| part.as_ident()).map(|ident| self.name(ident)).collect()
    }

    pub(super) fn is_same(&self, one: &str, other: &str) -> bool {
        one == other
            || self.backend != DbBackend::Postgres && one.to_lowercase() == other.to_lowercase()
    }

    pub(super) fn layout(&self, table: &TableName) -> Result<Option<&'a Layout>> {
        self.layouts.get(table).map(Option::as_ref).ok_or_else(|| Stop::Needs(table.clone()))
    }

    /// A table of the database, by the last parts of its name.
    pub(super) fn table(&mut self, path: &[String]) -> Result<Source> {
        let Some((name, qualifiers)) = path.split_last() else { return Ok(Source::unknown()) };
        let table = TableName { schema: qualifiers.last().cloned(), table: name.clone() };
        self.tables += 1;
        let mut columns = Vec::new();
        for (index, own) in self.columns.iter().enumerate() {
            if self.is_same(&own.name.table, name)
                && self.is_in(&table, own.name.schema.as_deref())?
            {
                let encrypted = Origin::Encrypted { column: index, table: self.tables };
                columns.push((own.name.column.clone(), encrypted.into()));
                for &part in &own.key {
                    columns.push((
                        part.into(),
                        Origin::Key { table: self.tables, name: part.into() }.into(),
                    ));
                }
            }
        }
        Ok(Source { name: name.clone(), columns, has_more: true, table: Some(table) })
    }

    /// Whether a table is in `schema`, where `None` is the default one.
    fn is_in(&self, table: &TableName, schema: Option<&str>) -> Result<bool> {
        Ok(match (table.schema.as_deref(), schema) {
            (None, None) => true,
            (Some(given), Some(wanted)) => self.is_same(given, wanted),
            (given, wanted) => match self.layout(table)? {
                Some(layout) => wanted.map_or(layout.in_default_schema, |wanted| {
                    self.is_same(&layout.schema, wanted)
                }),
                None => matches!(given.or(wanted), Some("public" | "main")),
            },
        })
    }

    /// Lists all of a table's columns, in order, if it can be described.
    pub(super) fn in_full(&self, source: Source) -> Result<Source> {
        let layout =
            source.table.as_ref().filter(|_| source.has_more).map(|table| self.layout(table));
        let Some(layout) = layout.transpose()?.flatten() else { return Ok(source) };
        let column =
            |name: &String| (name.clone(), self.find(&source, name).unwrap_or_else(Term::plain));
        let columns = layout.columns.iter().map(|own| column(&own.name)).collect();
        Ok(Source { columns, has_more: false, ..source })
    }

    pub(super) fn aliased(&self, mut source: Source, alias: Option<&TableAlias>) -> Result<Source> {
        let Some(alias) = alias else { return Ok(source) };
        if !alias.columns.is_empty() && source.is_encrypted() {
            source = self.in_full(source)?;
        }
        for ((name, _), new) in source.columns.iter_mut().zip(&alias.columns) {
            *name = self.name(&new.name);
        }
        Ok(Source { name: self.name(&alias.name), ..source })
    }

    pub(super) fn find(&self, source: &Source, column: &str) -> Option<Term> {
        source
            .columns
            .iter()
            .find(|(name, _)| self.is_same(name, column))
            .map(|(_, term)| term.clone())
    }

    /// The innermost source that the statement calls by the last part of `path`.
    pub(super) fn source(&self, path: &[String]) -> Option<&Source> {
        let (name, qualifiers) = path.split_last()?;
        let is_elsewhere = |source: &Source| {
            let schema = source.table.as_ref().and_then(|table| table.schema.as_ref());
            schema.zip(qualifiers.last()).is_some_and(|(own, given)| !self.is_same(own, given))
        };
        self.scopes
            .iter()
            .rev()
            .flatten()
            .find(|source| self.is_same(&source.name, name) && !is_elsewhere(source))
    }

    pub(super) fn column(&self, path: &[String]) -> Result<Term> {
        let Some((name, qualifiers)) = path.split_last() else { return Ok(Term::plain()) };
        if !qualifiers.is_empty() {
            return Ok(self
                .source(qualifiers)
                .and_then(|source| self.find(source, name))
                .unwrap_or_else(Term::plain));
        }
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            let Some(term) = scope.iter().find_map(|source| self.find(source, name)) else {
                continue;
            };
            // A table of an inner query may have a plain column of that name.
            for inner in
                self.scopes[level + 1..].iter().flatten().filter(|_| term.encrypted().is_some())
            {
                let inner = self.in_full(inner.clone())?;
                if inner.has_more || self.find(&inner, name).is_some() {
                    return Ok(Term::plain());
                }
            }
            return Ok(term);
        }
        // On PostgreSQL a table's name stands for its row, unless a column has that name too.
        match self
            .source(path)
            .filter(|source| self.backend == DbBackend::Postgres && source.is_encrypted())
        {
            Some(source) if self.find(&self.in_full(source.clone())?, name).is_none() => {
                Ok(source.whole())
            }
            _ => Ok(Term::plain()),
        }
    }

    /// Reads something with one more scope, which starts with `sources`.
    pub(super) fn within<T>(
        &mut self,
        sources: Vec<Source>,
        read: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        self.scopes.push(sources);
        let outcome = read(self);
        self.scopes.pop();
        outcome
    }

    pub(super) fn innermost(&self) -> &[Source] {
        self.scopes.last().map_or(&[], Vec::as_slice)
    }
}
