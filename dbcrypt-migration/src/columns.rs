//! Which columns an operation works on: registry and catalog together, matched to the database.

use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::database::{Cell, Db};
use dbcrypt_core::database::{Class, Column, Table, TableName};
use dbcrypt_core::startup::reconcile::{self, Tables};
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{self, keys};
use dbcrypt_core::{Checksum, ColumnName, Keyring, registry, startup::scope};

use crate::Error;
use crate::run::Run;
use crate::settings::Settings;

/// An encrypted column.
#[derive(Clone)]
pub(crate) struct EncryptedColumn {
    pub entry: Entry,
    pub column: Column,
    /// Other names under which the catalog has it, such as with its schema spelled out.
    pub aliases: Vec<ColumnName>,
}

/// The encrypted columns of one table. They are rewritten together.
#[derive(Clone)]
pub(crate) struct EncryptedTable {
    pub table: Table,
    pub targets: Vec<EncryptedColumn>,
}

#[derive(Default)]
pub(crate) struct Columns {
    pub units: Vec<EncryptedTable>,
    /// Declared columns that hold no values of their own, and why.
    pub skipped: Vec<(Entry, &'static str)>,
}

/// The catalog, with what this program declares laid over it.
pub(crate) async fn entries(db: Db<'_>, settings: &Settings) -> Result<Vec<Entry>, Error> {
    let mut entries =
        if state::is_installed(db).await? { catalog::load(db).await? } else { Vec::new() };
    for field in registry::fields().iter().filter(|_| !settings.catalog_only) {
        match entries.iter_mut().find(|entry| entry.name == *field.name()) {
            Some(known) => {
                *known = Entry { pending: known.pending, pin: known.pin, ..field.entry() }
            }
            None => entries.push(field.entry()),
        }
    }
    Ok(entries)
}

/// Checks keys and labels as `init` does, changing nothing.
pub(crate) async fn check(db: Db<'_>, settings: &Settings, keyring: &Keyring) -> Result<(), Error> {
    let installed = state::is_installed(db).await?;
    if installed {
        keys::check(&keys::load(db).await?, keyring)?;
    }
    if !settings.catalog_only {
        let recorded = if installed { catalog::load(db).await? } else { Vec::new() };
        reconcile::check(db, &Tables::of_registry(db).await?, &recorded, keyring).await?;
    }
    Ok(())
}

/// Records the write key and this program's fields. Call it under the state lock, after [`check`].
pub(crate) async fn record(
    db: Db<'_>,
    settings: &Settings,
    keyring: &Keyring,
) -> Result<(), Error> {
    keys::admit(db, keyring).await?;
    if !settings.catalog_only {
        let (tables, recorded) = (Tables::of_registry(db).await?, catalog::load(db).await?);
        reconcile::record(db, &tables, &recorded, keyring, &scope::process()?).await?;
    }
    Ok(())
}

/// Finds a column that an operator named.
pub(crate) async fn locate(db: Db<'_>, name: &ColumnName) -> Result<(Table, Column), Error> {
    let table = db.schema().describe(db, &TableName::of(name)).await?;
    let table = table.ok_or_else(|| {
        Error::refused(format!("there is no table {} that this role can see", TableName::of(name)))
    })?;
    let column = table
        .column(&name.column)
        .cloned()
        .ok_or_else(|| Error::refused(format!("there is no column {name}")))?;
    if table.is_view {
        return Err(Error::refused(format!(
            "{} is a view; name the table behind it",
            table.short_name()
        )));
    }
    Ok((table, column))
}

impl Columns {
    pub async fn load(db: Db<'_>, settings: &Settings) -> Result<Self, Error> {
        let entries = entries(db, settings).await?;
        let tables =
            Tables::of(db, entries.iter().map(|entry| TableName::of(&entry.name)).collect())
                .await?;
        let mut plan = Self::default();
        for entry in entries {
            match tables.find(&entry.name) {
                None => plan.skipped.push((entry.clone(), why_absent(db, &entry.name).await)),
                Some((table, _)) if table.is_view => {
                    plan.skipped.push((entry, "it belongs to a view"))
                }
                Some((_, column)) if !column.holds_values() => {
                    plan.skipped.push((entry, "it is not a text or binary column yet"))
                }
                Some((table, column)) => plan.add(
                    table,
                    EncryptedColumn { entry, column: column.clone(), aliases: Vec::new() },
                )?,
            }
        }
        Ok(plan)
    }

    pub fn add(&mut self, table: &Table, target: EncryptedColumn) -> Result<(), Error> {
        let Some(unit) = self.units.iter_mut().find(|unit| unit.table.name == table.name) else {
            self.units.push(EncryptedTable { table: table.clone(), targets: vec![target] });
            return Ok(());
        };
        match unit.targets.iter_mut().find(|known| known.column.name == target.column.name) {
            None => unit.targets.push(target),
            Some(known)
                if (&known.entry.label, known.entry.searchable)
                    == (&target.entry.label, target.entry.searchable) =>
            {
                known.aliases.push(target.entry.name);
            }
            Some(known) => {
                let (a, b) = (&known.entry.name, &target.entry.name);
                return Err(Error::refused(format!(
                    "{a} and {b} are one column, declared with different `label` or `searchable`; \
                     delete the outdated row of dbcrypt_columns"
                )));
            }
        }
        Ok(())
    }

    pub fn find(&self, table: &TableName, column: &str) -> Option<&EncryptedColumn> {
        let unit = self.units.iter().find(|unit| unit.table.name == *table)?;
        unit.targets.iter().find(|target| target.column.name == column)
    }

    /// Keeps only the named columns, each of which must be in the plan. No names keeps all.
    pub async fn narrow(self, db: Db<'_>, names: &[String]) -> Result<Self, Error> {
        if names.is_empty() {
            return Ok(self);
        }
        let mut narrowed = Self::default();
        for name in names {
            let (table, column) = locate(db, &name.parse()?).await?;
            let target = self.find(&table.name, &column.name).ok_or_else(|| {
                Error::refused(format!(
                    "{name} is not in the catalog of encrypted columns; `dbcrypt status` lists them"
                ))
            })?;
            narrowed.add(&table, target.clone())?;
        }
        Ok(narrowed)
    }

    /// Whether a column was skipped that may well exist.
    pub fn has_denied(&self) -> bool {
        self.skipped.iter().any(|(_, why)| *why == DENIED)
    }

    /// The columns that are absent, or in a table that `announce` accepts only when it is empty.
    pub fn without_values(self) -> Vec<Entry> {
        let absent =
            self.skipped.into_iter().filter(|(_, why)| *why != DENIED).map(|(entry, _)| entry);
        let keyless = self.units.into_iter().filter(|unit| unit.table.key.is_empty());
        absent.chain(keyless.flat_map(|unit| unit.targets).map(|target| target.entry)).collect()
    }

    pub fn targets(&self) -> impl Iterator<Item = &EncryptedColumn> {
        self.units.iter().flat_map(|unit| &unit.targets)
    }

    /// Puts the plan into the report, and leaves out what this role cannot read.
    pub async fn announce(&mut self, run: &Run<'_>, db: Db<'_>) -> Result<(), Error> {
        for (entry, why) in &self.skipped {
            match *why {
                DENIED => run.problem(format!("{} is not proven: {why}", entry.name)),
                _ => run.note(format!("skipped {}: {why}", entry.name)),
            }
        }
        let mut usable = Vec::new();
        for unit in std::mem::take(&mut self.units) {
            let name = unit.table.short_name();
            if let Some(why) = unit.table.hidden {
                run.problem(format!("{name} is not proven: {why}"));
            }
            let mut needed =
                unit.targets.iter().map(|target| &target.column).chain(unit.table.primary_key());
            if needed.any(|column| !column.readable) {
                run.problem(format!("{name} is not proven: {DENIED}"));
                continue;
            }
            for target in &unit.targets {
                run.report().column(&target.entry.name);
            }
            if !unit.table.key.is_empty() {
                usable.push(unit);
            } else if unit.has_values(db).await? {
                return Err(Error::refused(format!(
                    "table {name} has no primary key, so its rows cannot be addressed; add one"
                )));
            }
        }
        self.units = usable;
        Ok(())
    }

    pub fn require_transactions(&self, why: &str) -> Result<(), Error> {
        self.units.iter().try_for_each(|unit| require_transactions(&unit.table, why))
    }
}

pub(crate) fn require_transactions(table: &Table, why: &str) -> Result<(), Error> {
    if table.transactional {
        return Ok(());
    }
    Err(Error::refused(format!(
        "table {} is not transactional, so {why}; convert it: ALTER TABLE {} ENGINE = InnoDB",
        table.short_name(),
        table.quoted
    )))
}

pub(crate) const DENIED: &str = "this role may not read it";

/// MySQL lists only what a role has a grant on, so absence has to be told from refusal.
async fn why_absent(db: Db<'_>, name: &ColumnName) -> &'static str {
    if db
        .schema()
        .absence(db, name)
        .await
        .is_ok_and(|why| why == dbcrypt_core::database::Absence::Denied)
    {
        return DENIED;
    }
    "it does not exist"
}

impl EncryptedTable {
    /// Whether a row satisfies `condition` for any of the columns.
    pub async fn any(
        &self,
        db: Db<'_>,
        condition: impl Fn(&EncryptedColumn) -> String,
    ) -> Result<bool, Error> {
        let query = format!(
            "SELECT count(*) FROM (SELECT 1 AS one FROM {} WHERE {} LIMIT 1) x",
            self.table.source,
            self.filter(condition)
        );
        Ok(db.number(query).await? > 0)
    }

    pub async fn has_values(&self, db: Db<'_>) -> Result<bool, Error> {
        self.any(db, |target| format!("{} IS NOT NULL", target.column.sql)).await
    }

    pub fn filter(&self, condition: impl Fn(&EncryptedColumn) -> String) -> String {
        self.targets
            .iter()
            .map(|target| format!("({})", condition(target)))
            .collect::<Vec<_>>()
            .join(" OR ")
    }
}

impl EncryptedColumn {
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

    /// Whether a value with this header needs no rotation to `key`.
    pub fn is_current(&self, header: Header, key: Checksum) -> bool {
        header.checksum == key
            && header.kind() == Some(self.entry.kind())
            && self.storage().is_none_or(|storage| storage == header.storage)
    }

    /// SQL for "is not NULL, and has no header that [`is_current`](Self::is_current) for one of `keys`".
    pub fn is_stale_sql(&self, db: Db<'_>, keys: &[Checksum]) -> String {
        let prefixes = keys.iter().flat_map(|key| {
            self.storages().into_iter().map(|storage| storage.prefix(*key, self.entry.kind()))
        });
        let current: Vec<_> =
            prefixes.map(|prefix| db.values().starts_with(&self.column, &prefix)).collect();
        format!("{} IS NOT NULL AND NOT ({})", self.column.sql, current.join(" OR "))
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
