//! The encrypted columns: registry and catalog together, matched to the database.

use std::collections::HashMap;

use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::format::{Header, MAGIC, Storage};
use dbcrypt_core::database::{Absence, Cell, Class, Column, Db, Table, TableName};
use dbcrypt_core::index::Index;
use dbcrypt_core::registry::Field;
use dbcrypt_core::startup::Tables;
use dbcrypt_core::state::catalog::{self, Entry, Pin};
use dbcrypt_core::{Checksum, ColumnName, Keyring, registry, state};

use super::trust::Trust;
use crate::Error;
use crate::report::Obstacle;
use crate::report::Skip;
use crate::run::Settings;

/// A column of one table, and what is declared of it.
#[derive(Clone)]
pub(crate) struct EncryptedColumn {
    /// What reports call it. In an inheriting table that is not the entry's name.
    pub name: ColumnName,
    pub entry: Entry,
    pub trust: Trust,
    pub column: Column,
    /// How to read the column that it is bound to, if the table has that.
    pub owner: Option<Column>,
    /// Other names under which the catalog has it, such as with its schema spelled out.
    pub aliases: Vec<ColumnName>,
}

/// A table and its encrypted columns, which are rewritten together.
#[derive(Clone)]
pub(crate) struct EncryptedTable {
    pub table: Table,
    pub columns: Vec<EncryptedColumn>,
    /// The table that it inherits them from, or its own name.
    pub root: TableName,
    /// Whether it has no primary key, and is addressed by its parent's.
    pub borrows_key: bool,
}

/// A declared column that has no values of its own to work on.
#[derive(Clone)]
pub(crate) struct SkippedColumn {
    pub name: ColumnName,
    pub entry: Entry,
    pub why: Skip,
}

#[derive(Default)]
pub(crate) struct Columns {
    pub tables: Vec<EncryptedTable>,
    pub skipped: Vec<SkippedColumn>,
    /// Where each table is in `tables`.
    places: HashMap<TableName, usize>,
}

/// The catalog, with what this program declares laid over it.
async fn entries(db: Db<'_>, settings: &Settings) -> Result<Vec<Entry>, Error> {
    let mut entries =
        if state::is_installed(db).await? { catalog::load(db).await? } else { Vec::new() };
    for field in registry::fields().iter().filter(|_| !settings.catalog_only) {
        match entries.iter_mut().find(|entry| entry.name == *field.name()) {
            Some(known) => {
                *known = Entry {
                    pending: known.pending,
                    pin: known.pin,
                    never_attached: known.never_attached,
                    former_paddings: known
                        .paddings()
                        .filter(|own| *own != field.entry().padding)
                        .collect(),
                    ..field.entry()
                }
            }
            None => entries.push(Entry {
                never_attached: db.is_embedded() && field.name().schema.is_some(),
                ..field.entry()
            }),
        }
    }
    Ok(entries)
}

/// The field of this program that declares the column, unless the operation goes by the catalog alone.
pub(crate) fn linked(name: &ColumnName, settings: &Settings) -> Option<&'static Field> {
    let fields = registry::fields();
    let field = fields.get(fields.partition_point(|field| field.name() < name)).copied();
    field.filter(|field| !settings.catalog_only && field.name() == name)
}

impl Columns {
    pub async fn load(db: Db<'_>, settings: &Settings) -> Result<Self, Error> {
        let entries = entries(db, settings).await?;
        let tables =
            Tables::of(db, entries.iter().map(|entry| TableName::of(&entry.name)).collect())
                .await?;
        let (mut columns, ignored) = (Self::default(), settings.ignored()?);
        for entry in entries {
            let why = match tables.find(&entry.name) {
                // A program may link an entity that it uses with another database alone.
                None if entry.never_attached && linked(&entry.name, settings).is_some() => {
                    Skip::Absent(Absence::Missing)
                }
                None => Skip::Absent(match db.schema().absence(db, &entry.name).await? {
                    Absence::Detached
                        if ignored.iter().any(|pattern| covers(pattern, &entry.name)) =>
                    {
                        Absence::Missing
                    }
                    absence => absence,
                }),
                Some((Table { shows_only: Some(what), .. }, _)) => Skip::Shown(what),
                Some((_, column)) if !column.holds_values() => Skip::NotTextYet,
                Some((table, column)) => {
                    columns.add(db, table, column, Entry { never_attached: false, ..entry })?;
                    continue;
                }
            };
            columns.skipped.push(SkippedColumn { name: entry.name.clone(), entry, why });
        }
        columns.add_children(db).await?;
        Ok(columns)
    }

    pub fn add(
        &mut self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        entry: Entry,
    ) -> Result<(), Error> {
        let owner = entry.binding.as_ref().and_then(|binding| table.column(&binding.owner));
        let columns = &mut self.table(table, &table.name).columns;
        match columns.iter_mut().find(|known| known.column.name == column.name) {
            None => columns.push(EncryptedColumn {
                name: entry.name.clone(),
                entry,
                trust: Trust::Unconfirmed,
                column: column.clone(),
                owner: owner.map(|owner| db.values().as_owner(owner)),
                aliases: Vec::new(),
            }),
            Some(known)
                if (
                    &known.entry.label,
                    known.entry.searchable,
                    known.entry.padding,
                    known.entry.index,
                ) == (&entry.label, entry.searchable, entry.padding, entry.index) =>
            {
                known.aliases.push(entry.name)
            }
            Some(known) => {
                return Err(Obstacle::DeclaredTwice {
                    first: known.entry.name.clone(),
                    second: entry.name,
                }
                .into());
            }
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, root: &TableName) -> &mut EncryptedTable {
        let index = *self.places.entry(table.name.clone()).or_insert_with(|| {
            self.tables.push(EncryptedTable {
                table: table.clone(),
                columns: Vec::new(),
                root: root.clone(),
                borrows_key: false,
            });
            self.tables.len() - 1
        });
        &mut self.tables[index]
    }

    /// The application sees the rows of child tables as rows of their parent.
    pub async fn add_children(&mut self, db: Db<'_>) -> Result<(), Error> {
        let mut parents: Vec<_> = self
            .tables
            .iter()
            .filter(|parent| !parent.table.children.is_empty())
            .cloned()
            .collect();
        while let Some(parent) = parents.pop() {
            for name in &parent.table.children {
                if let Some(child) = db.schema().describe(db, name).await? {
                    parents.extend(self.add_child(&parent, child).cloned());
                }
            }
        }
        Ok(())
    }

    fn add_child(&mut self, parent: &EncryptedTable, child: Table) -> Option<&EncryptedTable> {
        if let Some(what) = child.shows_only {
            for EncryptedColumn { entry, column, .. } in &parent.columns {
                let name = child.name_of(&column.name);
                self.skipped.retain(|known| known.name != name);
                self.skipped.push(SkippedColumn {
                    name,
                    entry: entry.clone(),
                    why: Skip::Shown(what),
                });
            }
            return None;
        }
        let own = self.table(&child, &parent.root);
        if own.table.key.is_empty() && !parent.table.key.is_empty() {
            (own.table.key, own.borrows_key) = (parent.table.key.clone(), true);
            for column in &mut own.table.columns {
                column.primary = parent.table.column(&column.name).map_or(0, |same| same.primary);
            }
        }
        for inherited in &parent.columns {
            let is_known =
                own.columns.iter().any(|known| known.column.name == inherited.column.name);
            if let Some(column) = child.column(&inherited.column.name).filter(|_| !is_known) {
                own.columns.push(EncryptedColumn {
                    name: child.name_of(&column.name),
                    column: column.clone(),
                    ..inherited.clone()
                });
            }
        }
        Some(own)
    }

    pub fn find(&self, table: &TableName, column: &str) -> Option<&EncryptedColumn> {
        let table = self.tables.get(*self.places.get(table)?)?;
        table.columns.iter().find(|known| known.column.name == column)
    }

    /// The schemas of the tables.
    pub fn schemas(&self) -> Vec<String> {
        self.tables.iter().filter_map(|own| own.table.name.schema.clone()).collect()
    }

    /// What is declared of every column, found or not.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let found = self.tables.iter().flat_map(|table| &table.columns).map(|column| &column.entry);
        found.chain(self.skipped.iter().map(|skipped| &skipped.entry))
    }
}

impl EncryptedTable {
    /// Whether this role may read the encrypted columns, and the key that addresses them.
    pub fn is_readable(&self) -> bool {
        self.columns
            .iter()
            .map(|own| &own.column)
            .chain(self.table.primary_key())
            .all(|column| column.readable)
    }

    /// Why this role may not see every value.
    pub fn hidden(&self) -> Option<&'static str> {
        self.table.hidden.or((!self.is_readable()).then_some("this role may not read it"))
    }

    /// Whether a row satisfies `condition` for any of the columns.
    pub async fn any(
        &self,
        db: Db<'_>,
        condition: impl Fn(&EncryptedColumn) -> String,
    ) -> Result<bool, Error> {
        let conditions: Vec<_> =
            self.columns.iter().map(|column| format!("({})", condition(column))).collect();
        Ok(db.any(&self.table.source, &conditions.join(" OR ")).await?)
    }
}

impl EncryptedColumn {
    /// SQL for "is not NULL".
    pub fn has_value_sql(&self) -> String {
        format!("{} IS NOT NULL", self.column.sql)
    }

    /// SQL for "starts as our values do".
    pub fn looks_encrypted_sql(&self, db: Db<'_>) -> String {
        db.values().starts_with(&self.column, MAGIC)
    }

    /// SQL for "is not NULL, and not a value of one of these keys". It works on a column of any type.
    pub fn needs_encrypting_sql(&self, db: Db<'_>, keyring: Option<&Keyring>) -> String {
        match keyring.filter(|_| self.column.holds_values()) {
            Some(keyring) => self.is_stale_sql(db, &keyring.checksums()),
            None => self.has_value_sql(),
        }
    }

    /// Its names in the catalog.
    pub fn names(&self) -> impl Iterator<Item = &ColumnName> {
        std::iter::once(&self.entry.name).chain(&self.aliases)
    }

    /// The storage that values must have, where the column or its field decides it.
    pub fn storage(&self) -> Option<Storage> {
        match (self.column.class, self.entry.stored_as) {
            (Class::Text, _) => Some(Storage::Text),
            (_, Some(stored_as)) => Some(stored_as.storage()),
            _ => None,
        }
    }

    pub fn storages(&self) -> Vec<Storage> {
        self.storage().map_or(vec![Storage::Text, Storage::Binary], |storage| vec![storage])
    }

    /// Whether a value needs no rotation to `key`.
    pub fn is_current(&self, header: Header, contents: &Contents, key: Checksum) -> bool {
        header.checksum == key
            && self.entry.kinds().any(|kind| header.kind() == Some(kind))
            && contents.has_padding(self.entry.padding)
            && contents.has_index(self.entry.index)
            && self.storage().is_none_or(|storage| storage == header.storage)
    }

    /// SQL for "is not NULL, and does not start as the column's values do under one of `keys`".
    pub fn is_stale_sql(&self, db: Db<'_>, keys: &[Checksum]) -> String {
        let mut current = Vec::new();
        for kind in
            self.entry.kinds().filter(|kind| !kind.is_bound() || self.entry.binding.is_some())
        {
            for storage in self.storages() {
                let index = self.entry.index.filter(|_| storage == Storage::Text).map(Index::name);
                let starts_so = |key: &Checksum| {
                    let start =
                        [storage.prefix(*key, kind), index.clone().unwrap_or_default().into()];
                    db.values().starts_with(&self.column, &start.concat())
                };
                current.extend(keys.iter().map(starts_so));
            }
        }
        format!("{} IS NOT NULL AND NOT ({})", self.column.sql, current.join(" OR "))
    }

    /// Its pin, once it is under `key`.
    pub fn pin(&self, key: Checksum) -> Pin {
        Pin::to(key, self.entry.padding)
    }

    /// Whether writers depend on all values changing in one step.
    pub fn is_pinned(&self) -> bool {
        self.entry.searchable && (self.entry.pin.is_some() || self.column.unique)
    }

    /// Bytes as a cell of this column. `None` if they have to be text and are not.
    pub fn cell(&self, bytes: Vec<u8>, storage: Storage) -> Option<Cell> {
        match (self.column.class, storage) {
            (Class::Binary, _) | (Class::Any(_), Storage::Binary) => Some(Cell::Bytes(bytes)),
            (Class::Any(_), _) => Some(
                String::from_utf8(bytes)
                    .map_or_else(|error| Cell::Bytes(error.into_bytes()), Cell::Text),
            ),
            _ => String::from_utf8(bytes).ok().map(Cell::Text),
        }
    }
}

/// Whether `pattern`, in which the table and the column may be `*`, takes in `name`.
pub(crate) fn covers(pattern: &ColumnName, name: &ColumnName) -> bool {
    pattern.schema == name.schema
        && ["*", &name.table].contains(&&*pattern.table)
        && ["*", &name.column].contains(&&*pattern.column)
}
