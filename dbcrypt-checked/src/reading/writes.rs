//! Reads a statement, and checks what it stores.

use dbcrypt_core::StatementError::{Copied, NotCiphertext, PlaintextDefault, UsedInExpression};
use dbcrypt_core::database::TableName;
use sqlparser::ast::{
    Assignment, AssignmentTarget, CopySource, Delete, FromTable, Insert, Merge, MergeAction,
    MergeInsertKind, MergeUpdateKind, ObjectName, OnConflict, OnConflictAction, OnInsert,
    SelectItem, SetExpr, Statement, TableObject, Update, UpdateTableFromKind,
};

use super::scope::Source;
use super::terms::{Origin, Term};
use super::{Reader, Result};

impl Reader<'_> {
    /// Gives the rows that it returns.
    pub(super) fn statement(&mut self, statement: &Statement) -> Result<Source> {
        self.deeper(|reader| {
            reader.within(Vec::new(), |reader| match statement {
                Statement::Query(query) => reader.query(query),
                Statement::Insert(insert) => reader.insert(insert),
                Statement::Update(update) => reader.update(update),
                Statement::Delete(delete) => reader.delete(delete),
                Statement::Merge(merge) => reader.merge(merge),
                Statement::CreateView(view) => reader.query(&view.query),
                Statement::Copy { source: CopySource::Query(query), .. } => reader.query(query),
                Statement::Copy {
                    source: CopySource::Table { table_name, columns },
                    to: false,
                    ..
                } => {
                    let (table, names) = (
                        reader.table(&reader.path(table_name))?,
                        columns.iter().map(|name| reader.name(name)),
                    );
                    reader
                        .fill(&table, names.collect(), Source::unknown())
                        .map(|()| Source::default())
                }
                Statement::Declare { stmts, .. } => {
                    let mut queries =
                        stmts.iter().filter_map(|declared| declared.for_query.as_deref());
                    queries
                        .try_for_each(|query| reader.query(query).map(drop))
                        .map(|()| Source::default())
                }
                other => reader.parts(other, true, Copied).map(|_| Source::default()),
            })
        })
    }

    fn insert(&mut self, insert: &Insert) -> Result<Source> {
        let TableObject::TableName(name) = &insert.table else {
            return self.parts(insert, false, Copied).map(|_| Source::default());
        };
        let mut table = self.table(&self.path(name))?;
        let mut names = self.column_names(&insert.columns);
        let mut rows = insert
            .source
            .as_deref()
            .map(|query| self.query(query))
            .transpose()?
            .unwrap_or_default();
        for assignment in &insert.assignments {
            for (path, term) in self.assigned(assignment)? {
                names.extend(path.last().cloned());
                rows.columns.push((String::new(), term));
            }
        }
        // SeaORM spells a row of nothing but defaults as `VALUES (DEFAULT)` on PostgreSQL.
        let is_values =
            insert.source.as_ref().is_some_and(|query| matches!(*query.body, SetExpr::Values(_)));
        let is_default = |(_, term): &(String, Term)| matches!(term.0[..], [Origin::Default, ..]);
        if names.is_empty() && is_values && rows.columns.len() == 1 && is_default(&rows.columns[0])
        {
            rows.columns.clear();
        }
        self.fill(&table, names, rows)?;

        if let Some(alias) = &insert.table_alias {
            table.name = self.name(&alias.alias);
        }
        let new_name =
            insert.insert_alias.as_ref().and_then(|alias| self.path(&alias.row_alias).pop());
        let new = Source { name: new_name.unwrap_or("excluded".into()), ..table.clone() };
        self.within(vec![table.clone(), new], |reader| match &insert.on {
            Some(OnInsert::DuplicateKeyUpdate(assignments)) => reader.assign(assignments, None),
            Some(OnInsert::OnConflict(OnConflict {
                action: OnConflictAction::DoUpdate(update),
                ..
            })) => {
                reader.assign(&update.assignments, None)?;
                reader.condition(update.selection.as_ref())
            }
            _ => Ok(()),
        })?;
        self.within(vec![table], |reader| reader.returning(insert.returning.as_deref()))
    }

    fn column_names(&self, names: &[ObjectName]) -> Vec<String> {
        names.iter().filter_map(|name| self.path(name).pop()).collect()
    }

    /// Inserts `rows` into the columns `names` or, without names, into each column in turn.
    fn fill(&mut self, table: &Source, mut names: Vec<String>, rows: Source) -> Result<()> {
        if !table.is_encrypted() {
            return self.refuse_encrypted(&rows.whole(), Copied);
        }
        if names.is_empty() && (rows.has_more || !rows.columns.is_empty()) {
            let layout = table.table.as_ref().map(|name| self.layout(name)).transpose()?.flatten();
            let Some(layout) = layout else { return Ok(()) };
            let skips = |is_generated| is_generated && self.backend == sea_orm::DbBackend::Sqlite;
            names = layout
                .columns
                .iter()
                .filter(|own| !skips(own.is_generated))
                .map(|own| own.name.clone())
                .collect();
        }
        // The order of some columns is unknown, and none of the known ones is encrypted.
        let terms = match (rows.has_more, rows.is_encrypted()) {
            (true, true) => return Ok(()),
            (true, false) => vec![Term::plain(); names.len()],
            (false, _) => rows.terms(),
        };
        names.truncate(terms.len());
        for (name, term) in names.iter().zip(&terms) {
            self.put(self.find(table, name), term)?;
        }
        for (name, term) in &table.columns {
            if let Some(column) =
                term.encrypted().filter(|_| !names.iter().any(|given| self.is_same(given, name)))
            {
                self.store(column, &Origin::Default.into())?;
            }
        }
        Ok(())
    }

    fn put(&mut self, target: Option<Term>, term: &Term) -> Result<()> {
        match target.and_then(|target| target.encrypted()) {
            Some(column) => self.store(column, term),
            None => self.refuse_encrypted(term, Copied),
        }
    }

    pub(super) fn store_default(&self, column: usize) -> Result<()> {
        let name = &self.columns[column].name;
        let layout = self.layout(&TableName::of(name))?;
        let mut columns = layout.into_iter().flat_map(|layout| &layout.columns);
        match columns.any(|own| own.has_default && self.is_same(&own.name, &name.column)) {
            true => Err(self.refusal(column, PlaintextDefault)),
            false => Ok(()),
        }
    }

    /// Each column that an assignment sets, with its value.
    fn assigned(&mut self, assignment: &Assignment) -> Result<Vec<(Vec<String>, Term)>> {
        let (targets, terms) = match &assignment.target {
            AssignmentTarget::ColumnName(name) => {
                (std::slice::from_ref(name), vec![self.expression(&assignment.value)?])
            }
            AssignmentTarget::Tuple(names) => (&names[..], self.row(&assignment.value)?),
        };
        let terms = terms.into_iter().chain(std::iter::repeat_with(Term::plain));
        Ok(targets.iter().map(|name| self.path(name)).zip(terms).collect())
    }

    /// A name without a table is a column of one of the first `targets` sources, or else of the first.
    fn assign(&mut self, assignments: &[Assignment], targets: Option<usize>) -> Result<()> {
        for assignment in assignments {
            for (path, term) in self.assigned(assignment)? {
                let target = match &path[..] {
                    [name] => self
                        .innermost()
                        .iter()
                        .take(targets.unwrap_or(1))
                        .find_map(|own| self.find(own, name)),
                    path => Some(self.column(path)?),
                };
                self.put(target, &term)?;
            }
        }
        Ok(())
    }

    fn update(&mut self, update: &Update) -> Result<Source> {
        self.from(&update.table)?;
        let targets = self.innermost().len();
        if let Some(UpdateTableFromKind::BeforeSet(from) | UpdateTableFromKind::AfterSet(from)) =
            &update.from
        {
            from.iter().try_for_each(|from| self.from(from))?;
        }
        self.assign(&update.assignments, Some(targets))?;
        self.condition(update.selection.as_ref())?;
        self.parts(&update.order_by, false, UsedInExpression)?;
        self.returning(update.returning.as_deref())
    }

    fn delete(&mut self, delete: &Delete) -> Result<Source> {
        let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
        // On MySQL, `FROM` only repeats the names that `USING` gives.
        let is_repeated = delete.using.is_some() && self.backend == sea_orm::DbBackend::MySql;
        let mut all = from.iter().filter(|_| !is_repeated).chain(delete.using.iter().flatten());
        all.try_for_each(|from| self.from(from))?;
        self.condition(delete.selection.as_ref())?;
        self.parts(&delete.order_by, false, UsedInExpression)?;
        self.returning(delete.returning.as_deref())
    }

    fn merge(&mut self, merge: &Merge) -> Result<Source> {
        self.factor(&merge.table)?;
        let table = self.innermost().first().cloned().unwrap_or_default();
        self.factor(&merge.source)?;
        self.condition(Some(&merge.on))?;
        for clause in &merge.clauses {
            self.condition(clause.predicate.as_ref())?;
            match &clause.action {
                MergeAction::Update(update)
                    if let MergeUpdateKind::Set(assignments) = &update.kind =>
                {
                    self.assign(assignments, None)?;
                }
                MergeAction::Insert(insert)
                    if let MergeInsertKind::Values(values) = &insert.kind =>
                {
                    for row in &values.rows {
                        // The target's own columns are out of sight here.
                        let sources = self.innermost()[1..].to_vec();
                        let outer = std::mem::take(&mut self.scopes);
                        let columns = self.within(sources, |reader| {
                            row.content
                                .iter()
                                .map(|expr| Ok((String::new(), reader.expression(expr)?)))
                                .collect()
                        });
                        self.scopes = outer;
                        let rows = Source { columns: columns?, ..Source::default() };
                        self.fill(&table, self.column_names(&insert.columns), rows)?;
                    }
                }
                MergeAction::Delete { .. } | MergeAction::DoNothing { .. } => {}
                _ => self.refuse_encrypted(&table.whole(), NotCiphertext)?,
            }
        }
        Ok(Source::default())
    }

    fn returning(&mut self, items: Option<&[SelectItem]>) -> Result<Source> {
        self.projection(items.unwrap_or_default())
    }
}
