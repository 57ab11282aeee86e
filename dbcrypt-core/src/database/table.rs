//! What the database says about a table.

use std::fmt;

use super::statement::quote;
use sea_orm::{DbBackend, DbErr, QueryResult};

use crate::database::{Cell, CellType, Sql};
use crate::{ColumnName, name};

/// The [`Table::shows_only`] of a table whose rows are on another server.
pub const FOREIGN_TABLE: &str = "a foreign table";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize)]
pub struct TableName {
    pub schema: Option<String>,
    pub table: String,
}

#[derive(Clone, Debug)]
pub struct Table {
    /// With its schema, spelled as the database spells it.
    pub name: TableName,
    pub in_default_schema: bool,
    /// What PostgreSQL's catalogs call it.
    pub(super) oid: i64,
    /// `name`, quoted.
    pub quoted: String,
    /// The table with its alias, for `FROM` and `UPDATE`.
    pub source: String,
    /// Like `source`, with the rows of the tables that inherit from it.
    pub with_children: String,
    /// The tables that inherit directly from it. Partitions are part of `source` instead.
    pub children: Vec<TableName>,
    /// Whether the server keeps each row's earlier versions, in the table itself.
    pub keeps_history: bool,
    pub columns: Vec<Column>,
    /// What rows are paged and addressed by. Empty if nothing identifies them.
    pub key: Vec<KeyPart>,
    /// If it only shows rows that are stored elsewhere, what it is: "a view", for one.
    pub shows_only: Option<&'static str>,
    pub transactional: bool,
    /// Why this role may not see every row.
    pub hidden: Option<&'static str>,
    pub case_sensitive: bool,
    /// From the server's statistics; 0 if it has none.
    pub estimated_rows: u64,
}

/// What a column can hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Class {
    Text,
    Binary,
    /// Anything, cell by cell.
    Any(Affinity),
    /// A type that can contain a stored value without being one: JSON, XML or an array.
    Structured,
    /// Numbers, times and the like.
    #[default]
    Scalar,
}

/// What SQLite turns a value into, if it can, before storing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Affinity {
    None,
    Text,
    /// An integer, or failing that a float.
    Numeric,
    Real,
}

#[derive(Clone, Debug, Default)]
pub struct Column {
    pub name: String,
    pub quoted: String,
    /// Its value in a row of `t`.
    pub sql: String,
    /// The type, in the database's words.
    pub declared: String,
    pub class: Class,
    /// How many ASCII characters or bytes fit. It is 0 if the server would pad a value.
    pub capacity: Option<u64>,
    pub nullable: bool,
    /// Its place in the primary key, from 1, or 0.
    pub primary: u64,
    pub unique: bool,
    pub indexed: bool,
    pub generated: bool,
    /// Whether it has a default other than NULL.
    pub has_default: bool,
    /// MySQL's `ON UPDATE CURRENT_TIMESTAMP`.
    pub auto_updated: bool,
    pub readable: bool,
    /// Whether it is PostgreSQL's `oid`, which refers to a large object.
    pub is_object_id: bool,
    /// On MySQL, the character set.
    pub charset: Option<String>,
}

/// One column of a table's key.
#[derive(Clone, Debug)]
pub struct KeyPart {
    pub sql: String,
    /// Reads it without loss, as `cell_type`.
    pub select: String,
    pub cell_type: CellType,
    /// What goes before and after such a cell to make it the column's type again.
    pub cast: (String, String),
    /// The schema of the operators that agree with its order, if the server might pick others.
    pub operators: Option<String>,
}

#[derive(Clone, Debug)]
pub struct ForeignKey {
    /// SQLite shows none.
    pub name: Option<String>,
    pub child: TableName,
    pub parent: TableName,
    /// Each column of the child, and the parent's that it refers to.
    pub columns: Vec<(String, String)>,
    pub on_delete: OnDelete,
    /// Whether a change of the parent's key sets the child's to NULL or to its default.
    pub detaches_on_update: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDelete {
    Cascade,
    /// `SET NULL` or `SET DEFAULT`.
    Detach,
    Block,
    /// This role is not shown the rule.
    Unknown,
}

impl TableName {
    pub fn of(column: &ColumnName) -> Self {
        Self { schema: column.schema.clone(), table: column.table.clone() }
    }

    pub fn unqualified(table: &str) -> Self {
        Self { schema: None, table: table.into() }
    }

    pub fn new(schema: String, table: String) -> Self {
        Self { schema: Some(schema), table }
    }

    pub fn quoted(&self, backend: DbBackend) -> String {
        match &self.schema {
            Some(schema) => format!("{}.{}", quote(backend, schema), quote(backend, &self.table)),
            None => quote(backend, &self.table),
        }
    }

    pub(super) fn sibling(&self, name: &str) -> Self {
        Self { schema: self.schema.clone(), table: name.into() }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = self.schema.iter().chain([&self.table]);
        f.write_str(&parts.map(|part| name::shown(part)).collect::<Vec<_>>().join("."))
    }
}

impl Table {
    /// An ordinary table with no key, for its database to complete.
    pub(super) fn new(backend: DbBackend, name: TableName, in_default_schema: bool) -> Self {
        let quoted = name.quoted(backend);
        Self {
            name,
            in_default_schema,
            source: format!("{quoted} AS t"),
            with_children: format!("{quoted} AS t"),
            oid: 0,
            children: Vec::new(),
            keeps_history: false,
            quoted,
            columns: Vec::new(),
            key: Vec::new(),
            shows_only: None,
            transactional: true,
            hidden: None,
            case_sensitive: false,
            estimated_rows: 0,
        }
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| {
            column.name == name || !self.case_sensitive && column.name.eq_ignore_ascii_case(name)
        })
    }

    /// The name that an entity would give this column.
    pub fn name_of(&self, column: &str) -> ColumnName {
        let name = self.short_name();
        ColumnName::new(name.schema.as_deref(), &name.table, column)
    }

    /// The name without the default schema.
    pub fn short_name(&self) -> TableName {
        let schema = self.name.schema.clone().filter(|_| !self.in_default_schema);
        TableName { schema, table: self.name.table.clone() }
    }

    pub fn primary_key(&self) -> Vec<&Column> {
        let mut columns: Vec<_> = self.columns.iter().filter(|column| column.primary > 0).collect();
        columns.sort_by_key(|column| column.primary);
        columns
    }

    /// Whether the key is one integer, so that no key can lie between two consecutive ones.
    pub fn has_integer_key(&self) -> bool {
        // MySQL's enums and years are read as unsigned numbers too.
        let is_integer = |part: &KeyPart| match part.cell_type {
            CellType::Unsigned => {
                self.primary_key().iter().all(|column| column.declared.ends_with(" unsigned"))
            }
            other => other == CellType::Int,
        };
        matches!(&self.key[..], [only] if is_integer(only))
    }

    pub fn key_list(&self, part: impl Fn(&KeyPart) -> &String) -> String {
        self.key.iter().map(|key| part(key).as_str()).collect::<Vec<_>>().join(", ")
    }

    /// Reads the key from a row that starts with each part's `select`.
    pub fn read_key(&self, row: &QueryResult) -> Result<Vec<Cell>, DbErr> {
        self.key
            .iter()
            .enumerate()
            .map(|(index, part)| Cell::read(row, index, part.cell_type))
            .collect()
    }

    /// Appends a condition that matches exactly the rows with these keys.
    pub fn match_keys<'a>(&self, sql: &mut Sql, keys: impl Iterator<Item = &'a [Cell]>) {
        if let [only @ KeyPart { operators: None, .. }] = &self.key[..] {
            sql.push(&format!("{} IN (", only.sql));
            keys.flatten().enumerate().for_each(|(n, cell)| only.bind(sql.separate(n, ", "), cell));
        } else {
            sql.push("(");
            keys.enumerate().for_each(|(n, key)| self.match_key(sql.separate(n, " OR "), key));
        }
        sql.push(")");
    }

    pub(super) fn match_key(&self, sql: &mut Sql, key: &[Cell]) {
        for (index, (part, cell)) in self.key.iter().zip(key).enumerate() {
            part.bind(sql.separate(index, " AND ").push(&part.compared("=")), cell);
        }
    }

    /// Appends a condition that compares the key with `key`, part by part. `operator` is `>` or `<=`.
    pub(super) fn compare_parts(&self, sql: &mut Sql, operator: &str, key: &[Cell]) {
        for (index, (part, cell)) in self.key.iter().zip(key).enumerate() {
            let is_last = index + 1 == key.len();
            let operator = if is_last { operator } else { operator.trim_end_matches('=') };
            part.bind(sql.push("(").push(&part.compared(operator)), cell);
            if !is_last {
                part.bind(sql.push(" OR ").push(&part.compared("=")), cell);
                sql.push(" AND ");
            }
        }
        sql.push(&")".repeat(key.len()));
    }

    /// Assignments that stop the server from changing other columns of its own accord.
    pub fn keep_timestamps(&self) -> String {
        let stamped = self.columns.iter().filter(|column| column.auto_updated);
        stamped.map(|column| format!(", {} = {}", column.quoted, column.sql)).collect()
    }
}

impl Affinity {
    /// Whether this text would be stored as a number that reads back otherwise, as `007` would.
    pub fn alters(self, text: &str) -> bool {
        let digits = text.trim_matches([' ', '\t', '\n', '\u{b}', '\u{c}', '\r']);
        let is_numeral = digits.bytes().all(|byte| b"0123456789+-.eE".contains(&byte));
        let Some(real) = digits.parse::<f64>().ok().filter(|_| is_numeral) else { return false };
        let stored = match (self, digits.parse::<i64>()) {
            (Self::None | Self::Text, _) => return false,
            (Self::Numeric, Ok(integer)) => integer.to_string(),
            (Self::Numeric, _) if real.fract() == 0.0 && real.abs() < i64::MAX as f64 => {
                (real as i64).to_string()
            }
            _ => format!("{real:?}"),
        };
        stored != text
    }
}

impl Column {
    pub(super) fn named(backend: DbBackend, name: String, declared: String) -> Self {
        let quoted = quote(backend, &name);
        Self {
            name,
            sql: format!("t.{quoted}"),
            quoted,
            declared,
            readable: true,
            ..Self::default()
        }
    }

    /// An expression of text, to be read as if it were a column.
    pub fn computed(sql: String) -> Self {
        Self { sql, class: Class::Text, readable: true, ..Self::default() }
    }

    /// Whether the column is meant for text.
    pub fn is_text(&self) -> bool {
        matches!(self.class, Class::Text | Class::Any(Affinity::Text))
    }

    /// Whether a stored value can be the whole content of a cell.
    pub fn holds_values(&self) -> bool {
        matches!(self.class, Class::Text | Class::Binary | Class::Any(_))
    }

    pub fn cell_type(&self) -> CellType {
        // If asked for bytes, SQLite's driver returns text as bytes too. We need to know which it was.
        if self.class == Class::Binary { CellType::Bytes } else { CellType::Text }
    }
}

impl KeyPart {
    pub(super) fn plain(sql: &str, cell_type: CellType) -> Self {
        Self {
            sql: sql.into(),
            select: sql.into(),
            cell_type,
            cast: Default::default(),
            operators: None,
        }
    }

    /// The part, and the operator that compares it with what follows.
    pub(super) fn compared(&self, operator: &str) -> String {
        match &self.operators {
            Some(schema) => format!("{} OPERATOR({schema}.{operator}) ", self.sql),
            None => format!("{} {operator} ", self.sql),
        }
    }

    pub(super) fn bind(&self, sql: &mut Sql, cell: &Cell) {
        sql.push(&self.cast.0).bind(cell.clone()).push(&self.cast.1);
    }
}

/// One column of a foreign key: the key's name or number, the child's schema, table and column, the
/// same of the parent, and the delete rule.
type ForeignKeyRow =
    (String, String, String, String, String, String, String, Option<String>, Option<String>);

impl ForeignKey {
    /// Whether it can set this column to NULL or to its default.
    pub fn may_clear(&self, table: &Table, column: &Column) -> bool {
        let is_it = |name: &str| table.column(name).is_some_and(|own| own.name == column.name);
        (self.on_delete == OnDelete::Detach || self.detaches_on_update)
            && self.child == table.name
            && self.columns.iter().any(|(child, _)| is_it(child))
    }

    /// The rows of one key must be together, and in its order.
    pub(super) fn from_rows(rows: Vec<ForeignKeyRow>, has_names: bool) -> Vec<Self> {
        let key = |rows: &[ForeignKeyRow]| {
            let (name, child_schema, child, _, parent_schema, parent, _, rule, update_rule) =
                rows[0].clone();
            Self {
                name: has_names.then_some(name),
                child: TableName::new(child_schema, child),
                parent: TableName::new(parent_schema, parent),
                columns: rows.iter().map(|row| (row.3.clone(), row.6.clone())).collect(),
                detaches_on_update: matches!(
                    update_rule.as_deref(),
                    Some("SET NULL" | "SET DEFAULT" | "n" | "d")
                ),
                on_delete: match rule.as_deref() {
                    Some("CASCADE" | "c") => OnDelete::Cascade,
                    Some("SET NULL" | "SET DEFAULT" | "n" | "d") => OnDelete::Detach,
                    Some(_) => OnDelete::Block,
                    None => OnDelete::Unknown,
                },
            }
        };
        rows.chunk_by(|a, b| (&a.0, &a.1, &a.2) == (&b.0, &b.1, &b.2)).map(key).collect()
    }
}
