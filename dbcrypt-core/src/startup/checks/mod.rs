//! What a start makes sure of before it writes anything. Each file is one check.

pub mod column_types;
mod declared;
pub(super) mod labels;
pub(super) mod neighbours;
mod owners;
mod stored_keys;
mod undeclared;
mod unique_expressions;

use super::{StartOptions, Tables};
use crate::database::Db;
use crate::state::declarations::{self, Declarations};
use crate::state::{catalog, keys};
use crate::{Cause, Checksum, ColumnName, Error, Keyring, escape, registry};
use labels::Depth;

/// What the checks compare.
struct Subject<'a> {
    db: Db<'a>,
    keyring: &'a Keyring,
    tables: &'a Tables,
    records: Vec<keys::Record>,
    catalog: Vec<catalog::Entry>,
    /// `None` if they cannot be known.
    declarations: Option<Declarations>,
}

/// What a start has to record, besides its fields.
#[derive(Default)]
pub struct Findings {
    /// Keys of the keyring that stored values are under, and the state tables lack.
    pub(super) unrecorded_keys: Vec<Checksum>,
    /// Unique columns with values under a key that they are not pinned to.
    pub(super) mixed: Vec<ColumnName>,
    /// Whether the first key has no record yet.
    pub(super) brings_new_key: bool,
    /// Columns that a unique index reaches through an expression or a generated column.
    pub(super) indirectly_unique: Vec<ColumnName>,
    /// Columns with a padding that neither field nor catalog knows, which no lookup would find.
    pub(super) oddly_padded: Vec<ColumnName>,
}

impl Subject<'_> {
    fn entry(&self, name: &ColumnName) -> Option<&catalog::Entry> {
        self.catalog.iter().find(|entry| entry.name == *name)
    }

    /// A column that an earlier start has read through is only sampled.
    fn depth(&self, field: &registry::Field) -> Depth {
        let is_checked = |declarations: &Declarations| {
            declarations.get(field.name()).is_some_and(|known| {
                known.checked_label.as_deref() == Some(field.label())
                    && (known.lowercase || !field.is_lowercase())
                    && (!field.respells() || known.rust_type == Some(field.rust_type()))
            })
        };
        let is_known = self.entry(field.name()).is_some_and(|entry| entry.label == field.label());
        if is_known && self.declarations.as_ref().map_or(!field.is_lowercase(), is_checked) {
            Depth::Sample
        } else {
            Depth::Thorough
        }
    }
}

pub(super) async fn of_start(
    db: Db<'_>,
    is_installed: bool,
    tables: &Tables,
    keyring: &Keyring,
    options: &StartOptions,
) -> Result<Findings, Error> {
    let (records, catalog, declarations) = match is_installed {
        true => (keys::load(db).await?, catalog::load(db).await?, declarations::load(db).await?),
        false => Default::default(),
    };
    keys::check_all(db, &records, keyring).await?;
    let subject = Subject { db, keyring, tables, records, catalog, declarations };
    declared::agree(tables)?;
    declared::are_understood(subject.declarations.as_ref())?;
    declared::join_nothing(db, tables, &subject.catalog).await?;
    owners::cannot_vanish(db, tables, options).await?;
    let mut findings = Findings {
        brings_new_key: !subject.records.is_empty()
            && subject.records.iter().all(|record| record.checksum != keyring.first().checksum()),
        indirectly_unique: unique_expressions::find(db, tables, options).await?,
        ..Findings::default()
    };
    let fields: Vec<_> = registry::columns().map(|field| (field, subject.depth(field))).collect();
    let readings = labels::read_all(db, tables, &fields, &subject.catalog, keyring).await?;
    for ((field, depth), reading) in fields.into_iter().zip(readings) {
        let Some(found) = tables.readable(field.name()) else { continue };
        findings
            .unrecorded_keys
            .extend(stored_keys::unrecorded(&subject, field, found, &reading.keys).await?);
        reading.renamed.map_or(Ok(()), Err)?;
        if reading.is_unfolded {
            report_unfolded(field.name(), depth)?;
        }
        if reading.is_misspelled {
            let problem = format!("cannot search {}: {}", field.name(), Cause::OtherSpelling);
            match depth == Depth::Thorough
                && !options.allowed.iter().any(|name| name == "other-spellings")
            {
                true => return Err(Error::setup(problem)),
                false => tracing::warn!("{problem}"),
            }
        }
        if reading.is_oddly_padded {
            findings.oddly_padded.push(field.name().clone());
        }
        report_binding(field, subject.entry(field.name()), reading.has_unbound);
        if stored_keys::leave_pin(&subject, field, found).await? {
            findings.mixed.push(field.name().clone());
        }
    }
    undeclared::were_never_ours(&subject, options).await?;
    for field in registry::columns() {
        let Some((_, column)) = tables.find(field.name()) else { continue };
        for complaint in column_types::complaints(db, field.name(), column, field.storage()) {
            tracing::warn!("{complaint}");
        }
        if column.declared.ends_with("citext") && !field.is_lowercase() {
            tracing::warn!(
                "{} is citext, which cannot ignore the case of encrypted values; mark the field #[encrypted(searchable, lowercase)]",
                field.name()
            );
        }
    }
    Ok(findings)
}

/// It refuses the start that switches `lowercase` on. A stray value later must not stop every start.
fn report_unfolded(name: &ColumnName, depth: Depth) -> Result<(), Error> {
    let message = format!(
        "{name} is `lowercase`, and has values that are not, which no lookup would find; run `dbcrypt encrypt --lowercase {}`",
        escape::argument(name)
    );
    if depth == Depth::Thorough {
        return Err(Error::setup(message));
    }
    tracing::warn!("{message}");
    Ok(())
}

fn report_binding(field: &registry::Field, known: Option<&catalog::Entry>, has_unbound: bool) {
    let name = field.name();
    match (field.binding(), known.and_then(|known| known.binding.as_ref())) {
        (Some(own), _) if has_unbound && !own.accepts_unbound => tracing::warn!(
            "{name} has values that are not {}, and reading them fails; run `dbcrypt bind {}`",
            own.erasable.as_ref().map_or("bound", |_| "erasable"),
            escape::argument(name)
        ),
        (None, Some(known)) if !known.accepts_unbound => {
            tracing::warn!(
                "{name} was bound to its owner, and this program has no `bound_to` on it"
            )
        }
        (Some(own), Some(known))
            if own.erasable != known.erasable
                && known.erasable.is_some()
                && !known.accepts_unbound =>
        {
            tracing::warn!(
                "{name} was erasable, and this program has another `erasable` on it, or none"
            )
        }
        _ => {}
    }
}

/// The same for a bulk operation, which reports single values itself.
pub async fn of_operation(
    db: Db<'_>,
    catalog: &[catalog::Entry],
    keyring: &Keyring,
) -> Result<(), Error> {
    let tables = Tables::of_registry(db).await?;
    declared::agree(&tables)?;
    declared::join_nothing(db, &tables, catalog).await?;
    let with_depth = |field: &'static registry::Field| {
        let is_known =
            |entry: &catalog::Entry| entry.name == *field.name() && entry.label == field.label();
        (field, if catalog.iter().any(is_known) { Depth::Sample } else { Depth::Thorough })
    };
    let fields: Vec<_> = registry::columns().map(with_depth).collect();
    for reading in labels::read_all(db, &tables, &fields, catalog, keyring).await? {
        if let Some(error @ Error::Renamed { is_split: false, .. }) = reading.renamed {
            return Err(error);
        }
    }
    Ok(())
}
