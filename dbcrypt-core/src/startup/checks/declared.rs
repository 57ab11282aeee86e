//! Declarations that cannot work, whatever the values.

use crate::database::{Db, TableName};
use crate::startup::Tables;
use crate::state::catalog::Entry;
use crate::state::declarations::Declarations;
use crate::{ColumnName, Error, registry};

pub(super) fn agree(tables: &Tables) -> Result<(), Error> {
    let present = || registry::fields().iter().filter(|field| tables.find(field.name()).is_some());
    if let Some(field) = present().find(|field| field.is_wrongly_bound()) {
        return Err(Error::setup(format!(
            "{} is bound to a column that is not an integer, a string or a UUID; bind it to one that is",
            field.name()
        )));
    }
    if let Some(field) = present().find(|field| field.is_wrongly_searchable()) {
        return Err(Error::setup(format!(
            "{} cannot be searchable: equal values of its type have several spellings",
            field.name()
        )));
    }
    for pair in registry::fields().windows(2) {
        let (a, b, name) = (pair[0], pair[1], pair[0].name());
        if name == b.name()
            && ((a.label(), a.is_lowercase()) != (b.label(), b.is_lowercase())
                || !a.usage().is_declared_like(&b.usage()))
            && tables.find(name).is_some()
        {
            return Err(Error::setup(format!(
                "two entities declare {name} with different `label`, `bound_to`, `pad`, `index`, `lowercase` or `searchable`; make them agree"
            )));
        }
    }
    Ok(())
}

/// An entity without `#[dbcrypt::model]` is not registered, so its relations show only as the
/// database's foreign keys.
pub(super) async fn join_nothing(
    db: Db<'_>,
    tables: &Tables,
    catalog: &[Entry],
) -> Result<(), Error> {
    let refusal = |name: &ColumnName, through: &str| {
        Err(Error::setup(format!(
            "{name} is part of a relation{through}, and a key that joins tables cannot be encrypted; join on a column that is not secret, such as the ID"
        )))
    };
    let present: Vec<_> = registry::columns()
        .filter_map(|field| Some((field.name(), tables.find(field.name())?)))
        .collect();
    let joined = registry::joined_columns();
    if let Some((name, _)) = present.iter().find(|(name, _)| joined.contains(name)) {
        return refusal(name, "");
    }
    if !present.iter().any(|(_, (_, column))| column.indexed) {
        return Ok(());
    }
    let is_encrypted = |table: &TableName, column: &str| {
        let names =
            catalog.iter().map(|entry| &entry.name).chain(present.iter().map(|(name, _)| *name));
        names.into_iter().any(|name| name.table == table.table && name.column == column)
    };
    for key in db.schema().foreign_keys(db).await? {
        for (child, parent) in &key.columns {
            let target = present.iter().find(|(_, (table, column))| {
                table.name == key.parent
                    && table.column(parent).is_some_and(|own| own.name == column.name)
            });
            if let Some((name, _)) = target.filter(|_| !is_encrypted(&key.child, child)) {
                return refusal(name, &format!(", through a foreign key of {}", key.child));
            }
        }
    }
    Ok(())
}

/// A later release may have given a column an option that this one would get wrong.
pub(super) fn are_understood(declarations: Option<&Declarations>) -> Result<(), Error> {
    for field in registry::columns() {
        let confirmed = declarations.and_then(|all| all.get(field.name())?.confirmed.as_ref());
        if let Some(option) = confirmed.and_then(|confirmed| confirmed.unknown_requirements().pop())
        {
            return Err(Error::setup(format!(
                "{} has the option {option:?}, which this release of dbcrypt does not know; upgrade it",
                field.name()
            )));
        }
    }
    Ok(())
}
