//! Finds the keys and the columns that a request means.

use std::collections::{BTreeMap, BTreeSet};

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::envelope::Padding;
use dbcrypt_core::cipher::format::Kind;
use dbcrypt_core::database::{Absence, Column, Db, Table, TableName};
use dbcrypt_core::state::catalog::{self, Entry};
use dbcrypt_core::state::{self, Options, counts, declarations, kept, keys, samples};
use dbcrypt_core::{ColumnName, registry};

use crate::plan::columns::{Columns, SkippedColumn};
use crate::plan::intent::{Intent, Request};
use crate::plan::{NeedsKeys, PlannedTable, Subject};
use crate::report::{Concern, Doubt, Obstacle, Skip, Suggestion, Unfit, retrying};
use crate::run::Run;
use crate::{Error, PurgeAction, run};

pub(super) async fn select<'a>(
    run: &Run<'_>,
    request: Request<'a>,
) -> Result<(Subject<'a>, Vec<Concern>), Error> {
    let db = run.db;
    let keyring = match request.effects.needs_keys {
        NeedsKeys::Never => None,
        NeedsKeys::Always => Some(run::required_keys(run.settings)?),
        NeedsKeys::Optionally | NeedsKeys::ForValues => run::keys(run.settings)?,
    };
    let mut subject = Subject {
        intent: request.intent,
        effects: request.effects,
        is_dry_run: run.settings.dry_run,
        keyring,
        with_kept_keys: None,
        ignored: run.settings.ignored()?,
        tables: Vec::new(),
        skipped: Vec::new(),
        gaps: Vec::new(),
        labels: Vec::new(),
        records: Vec::new(),
        recorded: BTreeMap::new(),
        folded: BTreeSet::new(),
        is_installed: retrying!(db, state::is_installed(db))?,
        uses_registry: !run.settings.catalog_only,
        choices: Vec::new(),
    };
    let concerns = retrying!(db, Box::pin(fill(run, &mut subject, request.columns)))?;
    Ok((subject, concerns))
}

async fn fill(
    run: &Run<'_>,
    subject: &mut Subject<'_>,
    names: &[String],
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns, mut wanted) = (run.db, Vec::new(), BTreeSet::new());
    let mut all = Columns::load(db, run.settings).await?;
    let recorded = if subject.is_installed { catalog::load(db).await? } else { Vec::new() };
    if subject.is_installed {
        subject.records = keys::load(db).await?;
    }
    subject.with_kept_keys = subject
        .keyring
        .as_ref()
        .map(|keyring| kept::open(&subject.records, keyring))
        .transpose()?;
    subject.labels = recorded
        .iter()
        .chain(all.entries())
        .flat_map(|entry| [entry.label.clone(), entry.name.default_label()])
        .collect();
    subject.recorded = recorded.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
    subject.labels.sort();
    subject.labels.dedup();
    if matches!(subject.intent, Intent::Verify { .. }) && subject.labels.is_empty() {
        concerns.push(Obstacle::EmptyCatalog.warn());
    }

    for name in names {
        match named(db, &subject.intent, &mut all, &name.parse()?).await? {
            Ok(entry) => _ = wanted.insert(entry),
            Err(concern) => concerns.push(concern),
        }
    }
    if let Intent::Encrypt(encryption) = &subject.intent {
        let declared = declarations::load(db).await?.unwrap_or_default();
        let linked = |name| {
            registry::fields().iter().find(|field| subject.uses_registry && field.name() == name)
        };
        let is_lowercase = |name| match linked(name) {
            Some(field) => field.is_lowercase(),
            None => declared.get(name).is_some_and(|declaration| declaration.lowercase),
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
    let is_wanted = |entry: &Entry| {
        names.is_empty() && (!binds || entry.binding.is_some()) || wanted.contains(&entry.name)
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
        if let Some(why) = encrypted.hidden().filter(|_| subject.effects.reports_gaps) {
            subject.gaps.push(Doubt::unexamined(encrypted.table.short_name(), why));
            if !encrypted.is_readable() && subject.effects.pages() {
                continue;
            }
        }
        let surroundings = match subject.effects.changes_values() || subject.effects.guards {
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
    subject.skipped = all.skipped.into_iter().filter(|skipped| is_wanted(&skipped.entry)).collect();
    let hidden = subject
        .skipped
        .iter()
        .filter(|skipped| skipped.why.hides_values() && subject.effects.reports_gaps);
    subject.gaps.extend(hidden.map(|skipped| Doubt::unexamined(&skipped.name, skipped.why)));
    Ok(concerns)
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

async fn locate(db: Db<'_>, name: &ColumnName) -> Result<Result<(Table, Column), Obstacle>, Error> {
    let Some(table) = db.schema().describe(db, &TableName::of(name)).await? else {
        let tables = db.schema().inventory(db, name.schema.as_slice()).await?.tables;
        let others =
            tables.into_iter().filter(|other| !other.is_outlying && other.name.table != name.table);
        let names = others
            .map(|other| ColumnName::new(name.schema.as_deref(), &other.name.table, &name.column));
        return Ok(Err(Obstacle::NoTable {
            table: TableName::of(name),
            suggestion: Suggestion::nearest(name, names),
        }));
    };
    Ok(match (table.column(&name.column).cloned(), table.shows_only) {
        (None, _) => {
            let names = table
                .columns
                .iter()
                .map(|other| ColumnName::new(name.schema.as_deref(), &name.table, &other.name));
            Err(Obstacle::NoColumn {
                column: name.clone(),
                suggestion: Suggestion::nearest(name, names),
            })
        }
        (_, Some(what)) => Err(Obstacle::NotATable { table: table.short_name(), what }),
        (Some(column), None) => Ok((table, column)),
    })
}

/// The name of the entry of a column that the operator named. Some operations add one.
async fn named(
    db: Db<'_>,
    intent: &Intent<'_>,
    all: &mut Columns,
    name: &ColumnName,
) -> Result<Result<ColumnName, Concern>, Error> {
    let (table, column) = match locate(db, name).await? {
        Ok(found) => found,
        Err(obstacle) => return Ok(Err(obstacle.refuse())),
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
            as_found(db, all, (&table, &column), (*label).into(), label).await?
        }
        (Intent::Relabel { from }, None) => {
            // After a rename, the catalog still knows the column by its old name.
            let before = all
                .skipped
                .iter()
                .find(|old| old.why == Skip::Absent(Absence::Missing) && old.entry.label == *from);
            match before {
                Some(old) => {
                    let options =
                        Options { label: own.default_label(), ..old.entry.options.clone() };
                    Entry { name: own, options, pin: None, ..old.entry.clone() }
                }
                None => as_found(db, all, (&table, &column), own.default_label(), from).await?,
            }
        }
        (Intent::Decrypt, _)
            if !column.holds_values()
                || samples::sample(db, &table, &column, None).await?.is_empty() =>
        {
            return Ok(Err(Obstacle::NotEncrypted { column: own }.warn()));
        }
        _ => return Ok(Err(Obstacle::NotCataloged { column: own }.refuse())),
    };
    let name = entry.name.clone();
    all.add(db, &table, &column, entry)?;
    all.add_children(db).await?;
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
async fn choose(
    db: Db<'_>,
    all: &Columns,
    chosen: &mut Vec<(ColumnName, PurgeAction)>,
    name: &ColumnName,
    action: PurgeAction,
) -> Result<Option<Concern>, Error> {
    let (table, column) = match locate(db, name).await? {
        Ok(found) => found,
        Err(obstacle) => return Ok(Some(obstacle.refuse())),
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
