//! Checks that an edit of the catalog cannot change a label, or strip an owner or padding.

use std::collections::HashMap;

use dbcrypt_core::ColumnName;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::database::TableName;
use dbcrypt_core::state::samples;

use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::trust::{self, Trust};
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;

/// The sample: how many rows to look at, and how many values to take from them.
const SAMPLE: (u32, u32) = (1000, 32);

pub(super) async fn are_as_confirmed(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (effects, mut concerns) = (subject.effects, Vec::new());
    let mut users = HashMap::<String, Vec<&ColumnName>>::new();
    for entry in subject.recorded.values() {
        if !subject.absent.contains(&entry.name) {
            users.entry(entry.label.clone()).or_default().push(&entry.name);
            users.entry(entry.name.default_label()).or_default().push(&entry.name);
        }
    }
    // A rotation keeps each value under the label that it has, so a wrong label only makes it fail.
    let relies_on_label = effects.discloses() || effects.seals && effects.catalogs;
    let relies_on_options = effects.writes() || effects.discloses();
    for (_, own) in subject.columns() {
        let (column, label) = (own.entry.name.clone(), own.entry.label.clone());
        let confirmation = subject.declarations.get(&column).and_then(|own| own.confirmed.as_ref());
        if let Some(option) = confirmation.and_then(|own| own.unknown_requirements().pop()) {
            concerns.push(Obstacle::UnknownOption { column, option }.refuse_if(relies_on_options));
            continue;
        }
        concerns.extend(match &own.trust {
            Trust::Contradicted(confirmed) => {
                let (confirmed, catalog) = (confirmed.to_string(), own.entry.options.to_string());
                // `--allow TABLE.COLUMN` lets a purge remove all of a column's values.
                let is_given_up = effects.destroys == Destroys::Values
                    && subject.allowed.has(&column.to_string());
                let obstacle = Obstacle::CatalogEdited { column, confirmed, catalog };
                Some(obstacle.refuse_if(relies_on_options && !is_given_up))
            }
            Trust::Unconfirmed if relies_on_label && label != column.default_label() => {
                // The same column in another schema is a tenant's, and shares its label by design.
                let is_other =
                    |other: &&&ColumnName| other.default_label() != column.default_label();
                let shared_with = users.get(&label).and_then(|all| all.iter().find(is_other));
                let shared_with = match shared_with {
                    Some(other) => Some((*other).clone()),
                    None => column_named(run, &label, &column).await?,
                };
                let blocks = shared_with.is_some();
                Some(Obstacle::UnconfirmedLabel { column, label, shared_with }.refuse_if(blocks))
            }
            _ => None,
        });
    }
    Ok(concerns)
}

/// The column beside `own` whose default label this is. It may have been taken off the catalog.
async fn column_named(
    run: &Run<'_>,
    label: &str,
    own: &ColumnName,
) -> Result<Option<ColumnName>, Error> {
    let is_own = label.eq_ignore_ascii_case(&own.default_label());
    let Some((table, column)) = label.rsplit_once('.').filter(|_| !is_own) else { return Ok(None) };
    let name = ColumnName::new(own.schema.as_deref(), table, column);
    let table = run.db.schema().describe(run.db, &TableName::of(&name)).await?;
    Ok(table.is_some_and(|table| table.column(column).is_some()).then_some(name))
}

/// Options that no key has confirmed must not be weaker than the values, which cannot be forged.
/// This looks at a sample. The run itself leaves any other such value as it is.
pub(super) async fn match_the_values(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let effects = subject.effects;
    let Some(keyring) =
        subject.with_kept_keys.as_ref().filter(|_| effects.seals || effects.discloses())
    else {
        return Ok(Vec::new());
    };
    let is_unconfirmed = |own: &EncryptedColumn| {
        matches!(own.trust, Trust::Unconfirmed | Trust::Requested) && own.column.holds_values()
    };
    let (columns, sampled): (Vec<_>, Vec<_>) = (subject.columns())
        .filter(|(_, own)| is_unconfirmed(own))
        .map(|(planned, own)| (own, (&planned.table, &own.column)))
        .unzip();
    let mut concerns = Vec::new();
    for (own, sample) in
        columns.into_iter().zip(samples::sample_all(run.db, &sampled, SAMPLE).await?)
    {
        let (cipher, options) = (ColumnCipher::new(keyring, &own.entry.label), &own.entry.options);
        let difference = sample.into_iter().flatten().find_map(|(_, value)| {
            let contents = cipher.open_whole(&value).ok()?;
            let checks_owners = effects.discloses() || effects.adopts;
            let unchecked = checks_owners && trust::has_unchecked_owner(options, &contents);
            let lost = trust::lost_by_sealing(options, &contents).filter(|_| effects.seals);
            lost.or(unchecked.then_some("are bound to an owner"))
        });
        concerns.extend(difference.map(|values| {
            Obstacle::WeakerThanValues {
                column: own.entry.name.clone(),
                catalog: options.to_string(),
                values,
            }
            .refuse()
        }));
    }
    Ok(concerns)
}
