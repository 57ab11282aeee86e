//! Checks that the tables can be seen and rewritten, and that the columns suit the request.

use dbcrypt_core::database::ForeignKey;
use dbcrypt_core::state::{self, Options};

use crate::Error;
use crate::plan::columns::{EncryptedColumn, SkippedColumn};
use crate::plan::intent::Intent;
use crate::plan::{PlannedTable, Subject};
use crate::report::{Concern, Obstacle, Skip, Unfit};
use crate::run::Run;

pub(super) async fn are_in_sight(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (effects, mut concerns) = (subject.effects, Vec::new());
    let must_see_all = effects.changes_values() && !effects.reports_gaps;
    for SkippedColumn { name, why, .. } in &subject.skipped {
        concerns.push(match why {
            // The proof reports each such column itself.
            _ if effects.retires && !effects.seals => continue,
            _ if why.hides_values() && effects.reports_gaps => continue,
            _ if why.hides_values() && must_see_all => {
                Obstacle::OutOfSight { name: name.to_string(), why: why.to_string() }.refuse()
            }
            Skip::Shown(what) if effects.adopts => {
                Obstacle::UnreachableChild { column: name.clone(), what }.refuse()
            }
            _ => Obstacle::Skipped { column: name.clone(), why: *why }.warn(),
        });
    }
    // SQLite hides values only in a UTF-16 file, and the encoding check reports that.
    for table in subject.tables.iter().filter(|_| must_see_all && !run.db.is_embedded()) {
        let name = table.table.short_name().to_string();
        concerns.extend(
            table.hidden().map(|why| Obstacle::OutOfSight { name, why: why.into() }.refuse()),
        );
    }
    Ok(concerns)
}

pub(super) async fn can_be_rewritten(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, effects, mut concerns) = (run.db, subject.effects, Vec::new());
    let adds_to_catalog = effects.catalogs && !effects.reveals;
    for planned in subject
        .tables
        .iter()
        .filter(|table| table.is_readable() && (effects.pages() || adds_to_catalog))
    {
        let (table, name) = (&planned.table, planned.table.short_name());
        let has_values = async || planned.any(db, EncryptedColumn::has_value_sql).await;
        // An empty parent needs no key of its own.
        let is_needed_anyway =
            adds_to_catalog && table.children.is_empty() && planned.root == table.name;
        if table.key.is_empty() && (is_needed_anyway || has_values().await?)
            || planned.borrows_key && !key_is_unique(run, planned).await?
        {
            concerns.push(Obstacle::NoPrimaryKey { table: name.clone() }.refuse());
        }
        if !table.transactional && effects.changes_values() {
            concerns.push(
                Obstacle::NotTransactional { table: name, quoted: table.quoted.clone() }
                    .refuse_if(has_values().await?),
            );
        }
    }
    Ok(concerns)
}

/// A primary key is not inherited, so a child may repeat it or leave it NULL.
async fn key_is_unique(run: &Run<'_>, planned: &PlannedTable) -> Result<bool, Error> {
    let (source, key) = (&planned.table.source, planned.table.key_list(|part| &part.sql));
    let repeated = format!(
        "(SELECT 1 FROM {source} GROUP BY {key} HAVING count(*) > 1 OR NOT (({key}) IS NOT NULL)) repeated"
    );
    Ok(!run.db.any(&repeated, "1 = 1").await?)
}

pub(super) async fn columns_are_fit(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    let foreign_keys =
        if subject.effects.adopts { db.schema().foreign_keys(db).await? } else { Vec::new() };
    for (planned, own) in subject.columns() {
        let (table, column) = (&planned.table, &own.column);
        let is_plain = column.holds_values() && !column.generated && column.primary == 0;
        let (verb, why) = match &subject.intent {
            Intent::Encrypt(encryption) => {
                ("encrypt", for_encryption(&encryption.options, planned, own, &foreign_keys))
            }
            Intent::Bind(_) => ("bind", own.entry.binding.is_none().then_some(Unfit::NotBound)),
            Intent::Relabel { from } if *from == own.entry.label => {
                ("relabel", Some(Unfit::SameLabel(own.entry.label.clone())))
            }
            Intent::Relabel { from: "" } => ("relabel", Some(Unfit::EmptyLabel)),
            Intent::Relabel { .. } => ("relabel", (!is_plain).then_some(Unfit::NotPlain)),
            Intent::Register { label: "" } => ("register", Some(Unfit::EmptyLabel)),
            Intent::Register { .. } => ("register", (!is_plain).then_some(Unfit::NotPlain)),
            _ => continue,
        };
        let why = state::is_state_table(&table.name.table).then_some(Unfit::StateTable).or(why);
        concerns.extend(
            why.map(|why| Obstacle::Unfit { verb, column: own.name.clone(), why }.refuse()),
        );
    }
    Ok(concerns)
}

fn for_encryption(
    asked: &Options,
    planned: &PlannedTable,
    own: &EncryptedColumn,
    foreign_keys: &[ForeignKey],
) -> Option<Unfit> {
    let (column, entry) = (&own.column, &own.entry);
    let is_named =
        |name: &str| planned.table.column(name).is_some_and(|own| own.name == column.name);
    let joins = |key: &ForeignKey| {
        let mut ends = key
            .columns
            .iter()
            .flat_map(|(child, parent)| [(&key.child, child), (&key.parent, parent)]);
        ends.any(|(table, name)| *table == planned.table.name && is_named(name))
    };
    Some(match () {
        () if column.primary > 0 => Unfit::PrimaryKey,
        () if foreign_keys.iter().any(joins) => Unfit::ForeignKey,
        () if column.generated => Unfit::Generated,
        () if column.is_object_id => Unfit::LargeObject,
        () if planned.owners.iter().any(|owner| is_named(owner)) => Unfit::Owner,
        () if asked.padding.is_some() && asked.padding != entry.padding => Unfit::DeclaredPadding,
        () if asked.binding.as_ref().is_some_and(|asked| {
            entry.binding.as_ref().is_none_or(|own| {
                own.owner != asked.owner
                    || asked.erasable.is_some() && own.erasable != asked.erasable
            })
        }) =>
        {
            Unfit::DeclaredOwner
        }
        () if !asked.label.is_empty() && asked.label != entry.label => {
            Unfit::DeclaredLabel(entry.label.clone())
        }
        () if asked.searchable && !entry.searchable => Unfit::NotSearchable,
        () => return None,
    })
}
