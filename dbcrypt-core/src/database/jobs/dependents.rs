//! What depends on a table's columns, or acts on their values.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::{Db, Table, TableName};

#[async_trait]
pub trait Dependents: Send + Sync {
    /// Only the triggers. It is cheaper on a server.
    async fn triggers(&self, db: Db<'_>, table: &Table) -> Result<Vec<Dependent>, DbErr>;

    async fn of(&self, db: Db<'_>, table: &Table) -> Result<Surroundings, DbErr>;

    /// Every object of the database whose code can reach beyond its own row.
    /// [`Dependencies`](crate::database::Dependencies) works out which columns each uses.
    async fn objects(&self, db: Db<'_>) -> Result<Vec<Object>, DbErr>;
}

/// All that the database has attached to one table.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    pub dependents: Vec<Dependent>,
    pub unique_indexes: Vec<UniqueIndex>,
    /// The name and the condition of each check that the server has not tried on the old rows.
    pub unvalidated_checks: Vec<(String, String)>,
    /// Whether there may be triggers that this role is not shown.
    pub hides_triggers: bool,
}

/// A view, a routine, a trigger or the like.
#[derive(Clone, Debug)]
pub struct Object {
    pub kind: DependentKind,
    pub name: String,
    /// The statement that removes it.
    pub remedy: String,
    /// The full name of a view or a routine. For any other, the table that it is defined on.
    pub home: TableName,
    /// Its code, or `None` if that is hidden from this role or is not SQL.
    pub sql: Option<String>,
    /// The tables, columns and routines that it refers to, if the server records them.
    pub recorded: Option<Vec<(TableName, Option<String>)>>,
}

/// An object or a property that a change to a column's values may disturb.
#[derive(Clone, Debug)]
pub struct Dependent {
    pub kind: DependentKind,
    pub name: String,
    pub uses: Uses,
    /// The statement that removes it.
    pub remedy: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DependentKind {
    Trigger(Firing),
    Rule(Firing),
    Default,
    Check,
    Generated,
    /// A unique or exclusion index over an expression, a prefix or a condition.
    UniqueExpression,
    FullTextIndex,
    /// Any other index over an expression, a prefix or a condition.
    ExpressionIndex,
    View,
    MaterializedView,
    Policy,
    /// The row filter of a publication.
    Publication,
    /// A function, a procedure or a scheduled event.
    Routine,
    /// A collation or type under which different bytes are equal.
    Collation {
        in_unique_index: bool,
        is_default: bool,
    },
    /// The server keeps each row's earlier versions.
    History,
    /// The table's rows are also rows of another.
    Parent,
    /// SQLite's `ON CONFLICT REPLACE`, under which an update deletes rows.
    Replacement,
}

/// When a trigger or a rule acts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Firing {
    pub on_insert: bool,
    pub on_update: bool,
    pub on_delete: bool,
    /// Whether it waits for the commit.
    pub deferred: bool,
}

/// The columns whose values a dependent looks at.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Uses {
    Columns(Vec<String>),
    Every,
    /// It runs code that cannot be read, and so may use any.
    Unknown,
}

/// A unique index over whole columns.
#[derive(Clone, Debug)]
pub struct UniqueIndex {
    pub name: String,
    pub columns: Vec<String>,
    /// SQL for the rows that it covers, if not all.
    pub condition: Option<String>,
    /// The statement that removes it.
    pub remedy: String,
}

impl Dependent {
    pub(in crate::database) fn new(
        kind: DependentKind,
        name: String,
        uses: Uses,
        remedy: String,
    ) -> Self {
        Self { kind, name, uses, remedy }
    }

    pub fn firing(&self) -> Option<Firing> {
        self.kind.firing()
    }
}

impl DependentKind {
    pub fn firing(self) -> Option<Firing> {
        match self {
            Self::Trigger(firing) | Self::Rule(firing) => Some(firing),
            _ => None,
        }
    }
}

impl Firing {
    /// From `INSERT`, `UPDATE` or `DELETE`, in capitals, with anything between them.
    pub(in crate::database) fn on(events: &str) -> Self {
        Self {
            on_insert: events.contains("INSERT"),
            on_update: events.contains("UPDATE"),
            on_delete: events.contains("DELETE"),
            deferred: events.contains("DEFERRED"),
        }
    }
}

impl Uses {
    pub fn includes(&self, column: &str) -> bool {
        match self {
            Self::Columns(names) => {
                names.iter().any(|name| name.to_lowercase() == column.to_lowercase())
            }
            Self::Every | Self::Unknown => true,
        }
    }

    pub(in crate::database) fn overlaps(&self, other: &Self) -> bool {
        match self {
            Self::Columns(names) => names.iter().any(|name| other.includes(name)),
            Self::Every | Self::Unknown => true,
        }
    }
}
