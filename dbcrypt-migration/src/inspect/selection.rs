//! Finds the keys and the columns that a request means.

use std::collections::{BTreeMap, BTreeSet};

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::database::{Absence, Column, Db, TableName};
use dbcrypt_core::startup::Tables;
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{self, declarations, kept, keys, samples};
use dbcrypt_core::{ColumnName, Key};

use super::naming::{choose, named};
use crate::Error;
use crate::plan::columns::{Columns, SkippedColumn, linked};
use crate::plan::intent::{Intent, Request};
use crate::plan::trust::Trust;
use crate::plan::{Labels, NeedsKeys, PlannedTable, Subject};
use crate::report::{Concern, Doubt, Obstacle, Skip, retrying};
use crate::run::{ManagedKeys, Run};

pub(super) async fn select<'a>(
    run: &Run<'_>,
    request: Request<'a>,
) -> Result<(Subject<'a>, Vec<Concern>), Error> {
    let db = run.db;
    let (keyring, managed) = match request.effects.needs_keys {
        NeedsKeys::Never => {
            let unopened = |stored| ManagedKeys { stored, opener: None, first_configured: None };
            (None, run.stored_keys().await?.map(unopened))
        }
        _ if request.effects.starts_anew() => (run.configured_keys()?, None),
        _ => run.keys().await?,
    };
    let mut subject = Subject {
        intent: request.intent,
        effects: request.effects,
        is_dry_run: run.settings.dry_run,
        keyring,
        with_kept_keys: None,
        managed,
        brings_key: false,
        is_unattended: run.settings.is_unattended,
        ignored: run.settings.ignored()?,
        tables: Vec::new(),
        skipped: Vec::new(),
        gaps: Vec::new(),
        absent: BTreeSet::new(),
        labels: Labels::default(),
        declarations: Default::default(),
        allowed: run.settings.allowed.clone(),
        records: Vec::new(),
        recorded: BTreeMap::new(),
        folded: BTreeSet::new(),
        is_installed: retrying!(db, state::is_installed(db))?,
        uses_registry: !run.settings.catalog_only,
        choices: Vec::new(),
        erasure_store: Err(super::erasure::NOT_CONFIGURED.into()),
    };
    super::managed::add_new_key(run, &mut subject).await?;
    if subject.keyring.is_none() && subject.effects.needs_keys == NeedsKeys::Always {
        return Err(run.lack_of_keys().await);
    }
    let (retired, unopened) = match &subject.managed {
        Some(managed) => managed.open_the_rest().await,
        None => Default::default(),
    };
    let mut concerns = retrying!(db, boxed(fill(run, &mut subject, &retired, request.columns)))?;
    boxed(super::erasure::open_store(run, &mut subject)).await?;
    let blocks = matches!(subject.intent, Intent::Rewrap);
    concerns.extend(
        unopened.into_iter().map(|(key, why)| Obstacle::Unopened { key, why }.refuse_if(blocks)),
    );
    Ok((subject, concerns))
}

async fn fill(
    run: &Run<'_>,
    subject: &mut Subject<'_>,
    retired: &[Key],
    names: &[String],
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns, mut wanted) = (run.db, Vec::new(), BTreeSet::new());
    let mut all = Columns::load(db, run.settings).await?;
    let recorded = if subject.is_installed { catalog::load(db).await? } else { Vec::new() };
    if subject.is_installed {
        subject.records = keys::load(db).await?;
        subject.declarations = declarations::load(db).await?.unwrap_or_default();
    }
    subject.with_kept_keys = subject
        .keyring
        .as_ref()
        .map(|keyring| kept::open(&subject.records, &keyring.followed_by(retired.iter().cloned())?))
        .transpose()?;
    let labels = recorded
        .iter()
        .chain(all.entries())
        .flat_map(|entry| [entry.label.clone(), entry.name.default_label()])
        .collect();
    subject.recorded = recorded.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
    subject.labels = Labels::new(labels, subject.with_kept_keys.clone());
    if matches!(subject.intent, Intent::Verify { .. }) && subject.labels.is_empty() {
        concerns.push(Obstacle::EmptyCatalog.warn());
    }

    let mut trusts: BTreeMap<_, _> =
        all.entries().map(|entry| (entry.name.clone(), trust(run, subject, entry))).collect();
    let names: Vec<ColumnName> = names.iter().map(|name| name.parse()).collect::<Result<_, _>>()?;
    let described = Tables::of(db, names.iter().map(TableName::of).collect()).await?;
    for name in &names {
        match named(db, &subject.intent, (&mut all, &mut trusts), (&described, name)).await? {
            Ok(entry) => _ = wanted.insert(entry),
            Err(concern) => concerns.push(concern),
        }
    }
    if let Intent::Encrypt(encryption) = &subject.intent {
        let is_lowercase = |name| match linked(name, run.settings) {
            Some(field) => field.is_lowercase(),
            None => subject.declarations.get(name).is_some_and(|declaration| declaration.lowercase),
        };
        subject.folded = wanted
            .iter()
            .filter(|name| encryption.lowercase || is_lowercase(*name))
            .cloned()
            .collect();
    }
    if let Intent::Purge { choices, .. } = subject.intent {
        subject.choices.clear();
        for (name, action) in choices {
            concerns.extend(choose(db, &all, &mut subject.choices, &name.parse()?, *action).await?);
        }
    }

    let binds = subject.effects.reassigns;
    let is_about_owners = binds || matches!(subject.intent, Intent::Erase);
    let is_wanted = |entry: &Entry| {
        names.is_empty() && (!is_about_owners || entry.binding.is_some())
            || wanted.contains(&entry.name)
    };
    if binds && names.is_empty() && !all.entries().any(is_wanted) {
        concerns.push(Obstacle::NothingBound.warn());
    }
    (subject.tables, subject.gaps) = (Vec::new(), Vec::new());
    for mut encrypted in all.tables {
        let bindings = encrypted.columns.iter().filter_map(|own| own.entry.binding.as_ref());
        let owners = bindings.map(|binding| binding.owner.clone()).collect();
        let others;
        (encrypted.columns, others) =
            encrypted.columns.into_iter().partition::<Vec<_>, _>(|own| is_wanted(&own.entry));
        if encrypted.columns.is_empty() {
            continue;
        }
        for own in &mut encrypted.columns {
            own.trust = trusts.get(&own.entry.name).cloned().unwrap_or(Trust::Requested);
        }
        if let Some(why) = encrypted.hidden().filter(|_| subject.effects.reports_gaps) {
            subject.gaps.push(Doubt::unexamined(encrypted.table.short_name(), why));
            if !encrypted.is_readable() && subject.effects.pages() {
                continue;
            }
        }
        let surroundings = match subject.effects.changes_values() || subject.effects.defines {
            true => db.dependents().of(db, &encrypted.table).await?,
            false => Default::default(),
        };
        let bystanders = others.into_iter().map(|other| other.column).collect();
        let mut planned = PlannedTable { encrypted, bystanders, owners, surroundings };
        if planned.meddlers().next().is_some()
            && all.skipped.iter().any(|skipped| skipped.why == Skip::Absent(Absence::Missing))
        {
            let renamed = renamed_columns(db, subject, &planned, &all.skipped).await?;
            planned.bystanders.extend(renamed);
        }
        subject.tables.push(planned);
    }
    let missing =
        all.skipped.iter().filter(|skipped| skipped.why == Skip::Absent(Absence::Missing));
    subject.absent = missing.map(|skipped| skipped.name.clone()).collect();
    // The `schedule` feature brings this field along, whether or not the program has made its table.
    let is_unused_feature = |skipped: &SkippedColumn| {
        skipped.why == Skip::Absent(Absence::Missing)
            && skipped.name == ColumnName::new(None, "crypto_keys", "secret")
    };
    subject.skipped = all
        .skipped
        .into_iter()
        .filter(|skipped| is_wanted(&skipped.entry) && !is_unused_feature(skipped))
        .collect();
    let hidden = subject
        .skipped
        .iter()
        .filter(|skipped| skipped.why.hides_values() && subject.effects.reports_gaps);
    subject.gaps.extend(hidden.map(|skipped| Doubt::unexamined(&skipped.name, skipped.why)));
    Ok(concerns)
}

fn trust(run: &Run<'_>, subject: &Subject<'_>, entry: &Entry) -> Trust {
    if linked(&entry.name, run.settings).is_some() {
        return Trust::Confirmed;
    }
    let declared = subject.declarations.get(&entry.name).zip(subject.with_kept_keys.as_ref());
    Trust::of(
        entry,
        declared.and_then(|(own, keyring)| own.confirmed_options(keyring, &entry.name)),
    )
}

/// The columns outside the catalog whose values are those of a column that has gone from it.
async fn renamed_columns(
    db: Db<'_>,
    subject: &Subject<'_>,
    planned: &PlannedTable,
    gone: &[SkippedColumn],
) -> Result<Vec<Column>, Error> {
    let (table, mut renamed) = (&planned.table, Vec::new());
    let Some(keyring) = &subject.keyring else { return Ok(renamed) };
    let is_known = |column: &Column| {
        planned
            .columns
            .iter()
            .map(|own| &own.column)
            .chain(&planned.bystanders)
            .any(|known| known.name == column.name)
    };
    for column in table.columns.iter().filter(|column| {
        column.holds_values() && column.readable && !column.generated && !is_known(column)
    }) {
        let values = samples::sample(db, table, column, None).await?;
        let opens = |gone: &SkippedColumn| {
            values
                .iter()
                .any(|value| ColumnCipher::new(keyring, &gone.entry.label).open(value).is_ok())
        };
        renamed.extend(gone.iter().any(opens).then(|| column.clone()));
    }
    Ok(renamed)
}
