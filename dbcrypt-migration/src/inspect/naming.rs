//! Finds the column that an operator has named, and gives it an entry if it has none.

use std::collections::BTreeMap;

use dbcrypt_core::ColumnName;
use dbcrypt_core::cipher::envelope::Padding;
use dbcrypt_core::cipher::format::Kind;
use dbcrypt_core::database::{Absence, Column, Db, Table, TableName};
use dbcrypt_core::startup::Tables;
use dbcrypt_core::state::catalog::Entry;
use dbcrypt_core::state::{Options, counts, samples};

use crate::plan::columns::Columns;
use crate::plan::intent::Intent;
use crate::plan::trust::Trust;
use crate::report::{Concern, Obstacle, Skip, Suggestion, Unfit};
use crate::{Error, PurgeAction};

/// Why a name leads to no column of a table.
pub(crate) async fn why_not_found(db: Db<'_>, name: &ColumnName) -> Result<Obstacle, Error> {
    let sibling =
        |table: &str, column: &str| ColumnName::new(name.schema.as_deref(), table, column);
    let Some(table) = db.schema().describe(db, &TableName::of(name)).await? else {
        let tables = db.schema().inventory(db, name.schema.as_slice()).await?.tables;
        let others =
            tables.iter().filter(|other| !other.is_outlying && other.name.table != name.table);
        let suggestion =
            Suggestion::nearest(name, others.map(|other| sibling(&other.name.table, &name.column)));
        return Ok(Obstacle::NoTable { table: TableName::of(name), suggestion });
    };
    Ok(match table.shows_only.filter(|_| table.column(&name.column).is_some()) {
        Some(what) => Obstacle::NotATable { table: table.short_name(), what },
        None => {
            let names = table.columns.iter().map(|other| sibling(&name.table, &other.name));
            Obstacle::NoColumn {
                column: name.clone(),
                suggestion: Suggestion::nearest(name, names),
            }
        }
    })
}

/// The name of the entry of a column that the operator named. Some operations add one.
pub(super) async fn named(
    db: Db<'_>,
    intent: &Intent<'_>,
    (all, trusts): (&mut Columns, &mut BTreeMap<ColumnName, Trust>),
    (described, name): (&Tables, &ColumnName),
) -> Result<Result<ColumnName, Concern>, Error> {
    let Some((table, column)) =
        described.find(name).filter(|(table, _)| table.shows_only.is_none())
    else {
        return Ok(Err(why_not_found(db, name).await?.refuse()));
    };
    if let Some(known) = all.find(&table.name, &column.name) {
        return Ok(Ok(known.entry.name.clone()));
    }
    let own = table.name_of(&column.name);
    let declared =
        all.skipped.iter().position(|skipped| [name, &own].contains(&&skipped.entry.name));
    let entry = match (intent, declared) {
        (Intent::Encrypt(_) | Intent::Relabel { .. } | Intent::Register { .. }, Some(index)) => {
            all.skipped.remove(index).entry
        }
        (Intent::Encrypt(encryption), None) => {
            let mut options = encryption.options.clone();
            if options.label.is_empty() {
                options.label = own.default_label();
            }
            Entry::new(own, options)
        }
        (Intent::Register { label }, None) => {
            as_found(db, all, (table, column), (*label).into(), label).await?
        }
        (Intent::Relabel { from }, None) => {
            // After a rename, the catalog still knows the column by its old name.
            let before = all
                .skipped
                .iter()
                .find(|old| old.why == Skip::Absent(Absence::Missing) && old.entry.label == *from);
            match before {
                Some(old) => {
                    let trust = trusts.get(&old.entry.name).cloned().unwrap_or(Trust::Unconfirmed);
                    trusts.insert(own.clone(), trust);
                    let options =
                        Options { label: own.default_label(), ..old.entry.options.clone() };
                    Entry { name: own, options, pin: None, ..old.entry.clone() }
                }
                None => as_found(db, all, (table, column), own.default_label(), from).await?,
            }
        }
        (Intent::Decrypt, _)
            if !column.holds_values()
                || samples::sample(db, table, column, None).await?.is_empty() =>
        {
            return Ok(Err(Obstacle::NotEncrypted { column: own }.warn()));
        }
        _ => return Ok(Err(Obstacle::NotCataloged { column: own }.refuse())),
    };
    let name = entry.name.clone();
    all.add(db, table, column, entry)?;
    if !table.children.is_empty() {
        all.add_children(db).await?;
    }
    Ok(Ok(name))
}

/// An entry for a column that no entity declares, from the values that it holds under the label `from`.
async fn as_found(
    db: Db<'_>,
    all: &Columns,
    (table, column): (&Table, &Column),
    label: String,
    from: &str,
) -> Result<Entry, Error> {
    let counts = if column.holds_values() {
        counts::take(db, &table.with_children, column).await?
    } else {
        Default::default()
    };
    let searchable = counts.encrypted.iter().any(|(header, _)| header.is(Kind::is_searchable));
    let is_padded = counts.encrypted.iter().any(|(header, _)| header.is(Kind::is_padded));
    // A rotation must not take the padding off, and no header shows its size.
    let mut sizes =
        all.entries().filter(|source| source.label == from).map(|source| source.padding);
    let padding = is_padded.then(|| sizes.find(|size| size.is_some()).unwrap_or(Padding::of(32)));
    // A column that nothing encrypts may well hold plaintext too, and that must not block rotation.
    let (accept_plaintext, padding) = (counts.plaintext > 0, padding.unwrap_or_default());
    let options = Options { label, searchable, padding, accept_plaintext, ..Options::default() };
    Ok(Entry::new(table.name_of(&column.name), options))
}

/// Adds a purge's action for one column to `chosen`.
pub(super) async fn choose(
    db: Db<'_>,
    all: &Columns,
    chosen: &mut Vec<(ColumnName, PurgeAction)>,
    name: &ColumnName,
    action: PurgeAction,
) -> Result<Option<Concern>, Error> {
    let described = Tables::of(db, vec![TableName::of(name)]).await?;
    let Some((table, column)) =
        described.find(name).filter(|(table, _)| table.shows_only.is_none())
    else {
        return Ok(Some(why_not_found(db, name).await?.refuse()));
    };
    let why = match all.find(&table.name, &column.name).map(|own| &own.entry.name) {
        None => Unfit::NotEncrypted,
        Some(_) if action == PurgeAction::SetNull && !column.nullable => Unfit::NotNull,
        Some(own) if chosen.iter().any(|(known, other)| known == own && *other != action) => {
            Unfit::TwoActions
        }
        Some(own) => {
            chosen.push((own.clone(), action));
            return Ok(None);
        }
    };
    Ok(Some(Obstacle::Unfit { verb: "purge", column: name.clone(), why }.refuse()))
}
