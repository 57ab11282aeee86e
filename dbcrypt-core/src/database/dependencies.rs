//! Follows a column through views and routines, to every object that depends on it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use sea_orm::{DbBackend, DbErr};

use super::jobs::{Dependent, DependentKind as Kind, Object, Uses};
use super::references::{self, Mention, Reader};
use super::tokens::{self, Token};
use super::{Db, TableName};

/// The database's objects, indexed by the names that they refer to.
pub struct Dependencies {
    backend: DbBackend,
    objects: Vec<Object>,
    /// By a lower-case name: the objects that may refer to something of that name.
    users: HashMap<String, BTreeSet<usize>>,
    /// By a lower-case name: the views and routines of that name, and the objects on such a table.
    homes: HashMap<String, Vec<usize>>,
    /// The tables, views and routines that exist.
    known: HashSet<TableName>,
}

/// What an object may depend on.
enum Source {
    /// These columns of a table or a view.
    Columns(TableName, Uses),
    Routine(TableName),
}

impl Dependencies {
    pub async fn load(db: Db<'_>) -> Result<Self, DbErr> {
        let (backend, mut objects) = (db.backend(), db.dependents().objects(db).await?);
        let mut known = HashSet::new();
        if backend == DbBackend::Postgres {
            known.extend(
                db.schema().inventory(db, &[]).await?.tables.into_iter().map(|own| own.name),
            );
        }
        let (mut users, mut homes) =
            (HashMap::<_, BTreeSet<_>>::new(), HashMap::<_, Vec<_>>::new());
        for (index, object) in objects.iter_mut().enumerate() {
            if object.recorded.is_none()
                && let Some(sql) = &mut object.sql
            {
                add_built_statements(backend, sql);
            }
            let words = tokens::split(backend, object.sql.as_deref().unwrap_or_default());
            let recorded = object.recorded.iter().flatten().map(|(name, _)| name.table.clone());
            for name in words.iter().map(Token::unquoted).chain(recorded) {
                users.entry(name.to_lowercase()).or_default().insert(index);
            }
            homes.entry(object.home.table.to_lowercase()).or_default().push(index);
            known.insert(object.home.clone());
        }
        Ok(Self { backend, objects, users, homes, known })
    }

    /// The objects that use a column, directly or through others, and those that may.
    pub fn of(&self, table: &TableName, column: &str) -> Vec<Dependent> {
        let own = Uses::Columns(vec![column.into()]);
        let mut found = BTreeMap::new();
        let mut sources = vec![Source::Columns(table.clone(), own.clone())];
        let mut followed = HashSet::new();
        while let Some(source) = sources.pop() {
            let (Source::Columns(name, _) | Source::Routine(name)) = &source;
            for &index in self.users.get(&name.table.to_lowercase()).into_iter().flatten() {
                let object = &self.objects[index];
                let words = self.words(object);
                if !self.depends(object, &words, &source) {
                    continue;
                }
                found.insert(index, own.clone());
                let home = object.home.clone();
                let (passed_on, next) = match (object.kind, &source) {
                    (Kind::Routine, _) => (Uses::Every, Source::Routine(home)),
                    (Kind::View | Kind::MaterializedView, Source::Columns(name, columns)) => {
                        let outputs = references::outputs(&words, |query| {
                            self.read(object, query, name).overlaps(columns)
                        });
                        (outputs.clone(), Source::Columns(home, outputs))
                    }
                    (Kind::View | Kind::MaterializedView, _) => {
                        (Uses::Every, Source::Columns(home, Uses::Every))
                    }
                    _ => continue,
                };
                sources.extend(followed.insert((index, passed_on)).then_some(next));
            }
        }
        for index in self.fired_by_writes(table).filter(|index| self.runs_unknown_code(*index)) {
            found.entry(index).or_insert(Uses::Unknown);
        }
        let dependent = |(index, uses): (usize, Uses)| {
            let Object { kind, name, remedy, .. } = self.objects[index].clone();
            Dependent::new(kind, name, uses, remedy)
        };
        found.into_iter().map(dependent).collect()
    }

    fn words<'a>(&self, object: &'a Object) -> Vec<Token<'a>> {
        tokens::split(self.backend, object.sql.as_deref().unwrap_or_default())
    }

    fn depends(&self, object: &Object, words: &[Token<'_>], source: &Source) -> bool {
        match (source, &object.recorded) {
            (Source::Routine(routine), Some(recorded)) => {
                recorded.iter().any(|(name, _)| name == routine)
            }
            (Source::Routine(routine), None) => {
                references::calls(words).iter().any(|(call, _)| self.means(object, call, routine))
            }
            (Source::Columns(table, columns), None) => {
                self.read(object, words, table).overlaps(columns)
            }
            (Source::Columns(table, columns), Some(recorded)) => {
                let recorded: Vec<_> = recorded.iter().filter(|(name, _)| name == table).collect();
                // The server does not tell a test for NULL from other uses, and records no use of a
                // whole row. The text shows both.
                let is_used = |column: &String| {
                    let mut places =
                        (0..words.len()).filter(|at| words[*at].is_named(column)).peekable();
                    places.peek().is_none() || places.any(|at| tokens::is_value(words, at))
                };
                let mut named = recorded.iter().filter_map(|(_, column)| column.as_ref());
                named.any(|column| columns.includes(column) && is_used(column))
                    || !recorded.is_empty() && self.read(object, words, table) == Uses::Every
            }
        }
    }

    /// The columns of `table` that these words of an object use.
    fn read(&self, object: &Object, words: &[Token<'_>], table: &TableName) -> Uses {
        let reader = Reader {
            is_table: &|mention| self.means(object, mention, table),
            has_bare_rows: self.backend == DbBackend::Postgres && object.recorded.is_none(),
        };
        let own_rows = [table.table.clone(), "new".into(), "old".into()];
        let is_on_it = object.recorded.is_some() && object.home == *table;
        reader.uses(words, if is_on_it { &own_rows } else { &[] })
    }

    /// Whether a name in an object's code may stand for `name`.
    fn means(&self, object: &Object, mention: &Mention, name: &TableName) -> bool {
        let is_alike = |a: &str, b: &str| a.to_lowercase() == b.to_lowercase();
        let (home, schema) = (&object.home, name.schema.as_deref().unwrap_or_default());
        // PostgreSQL goes by the caller's search path. Code in a schema of its own is taken to mean
        // that schema's table, if there is one.
        let follows_path = self.backend == DbBackend::Postgres
            && (home.schema.as_deref() == Some("public")
                || !self.known.contains(&home.sibling(&name.table)));
        is_alike(&mention.name, &name.table)
            && match &mention.schema {
                Some(written) => is_alike(written, schema),
                None => home.schema == name.schema || follows_path,
            }
    }

    /// The objects of this name, or on a table of this name.
    fn at_home(&self, name: &str) -> impl Iterator<Item = (usize, &Object)> {
        let indexes = self.homes.get(&name.to_lowercase()).into_iter().flatten();
        indexes.map(|index| (*index, &self.objects[*index]))
    }

    fn fired_by_writes(&self, table: &TableName) -> impl Iterator<Item = usize> {
        let fires = move |object: &Object| {
            object.home == *table
                && object.kind.firing().is_some_and(|firing| firing.on_insert || firing.on_update)
        };
        self.at_home(&table.table).filter(move |(_, object)| fires(object)).map(|(index, _)| index)
    }

    /// Whether a trigger or a rule leads to code that cannot be read, or that builds its statements.
    fn runs_unknown_code(&self, start: usize) -> bool {
        let (mut open, mut seen) = (vec![start], BTreeSet::from([start]));
        while let Some(index) = open.pop() {
            let object = &self.objects[index];
            let words = self.words(object);
            if object.sql.is_none() || references::is_dynamic(&words) {
                return true;
            }
            let meant = |mention: &Mention, wanted: &dyn Fn(Kind) -> bool| -> Vec<usize> {
                let is_meant =
                    |other: &Object| wanted(other.kind) && self.means(object, mention, &other.home);
                self.at_home(&mention.name)
                    .filter(|(_, other)| is_meant(other))
                    .map(|(index, _)| index)
                    .collect()
            };
            let mut next = Vec::new();
            let recorded = object.recorded.iter().flatten().map(|(name, _)| {
                (Mention { schema: name.schema.clone(), name: name.table.clone() }, false)
            });
            for (call, is_procedure) in references::calls(&words).into_iter().chain(recorded) {
                let routines = meant(&call, &|kind| kind == Kind::Routine);
                if routines.is_empty() && is_procedure {
                    return true;
                }
                next.extend(routines);
            }
            for (table, writes) in references::tables(&words) {
                next.extend(meant(&table, &|kind| {
                    kind == Kind::View || writes && kind.firing().is_some()
                }));
            }
            open.extend(next.into_iter().filter(|index| seen.insert(*index)));
        }
        false
    }
}

/// Code that builds statements holds their parts in strings. Those are appended, to be read as code.
fn add_built_statements(backend: DbBackend, sql: &mut String) {
    let words = tokens::split(backend, sql);
    if references::is_dynamic(&words) {
        let parts: Vec<_> =
            words.iter().filter(|word| word.is_string()).map(Token::unquoted).collect();
        *sql += &format!("\n; {}", parts.join(" "));
    }
}
