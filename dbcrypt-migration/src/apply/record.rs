//! What an operation records in the state tables: its key, its columns, and what it knows of them.

use std::collections::BTreeMap;

use dbcrypt_core::database::Db;
use dbcrypt_core::startup::{Tables, reconcile, scope};
use dbcrypt_core::state::catalog::{self, Entry, Pin};
use dbcrypt_core::state::{Lock, declarations, keys};

use super::Job;
use crate::Error;
use crate::plan::Subject;
use crate::plan::columns::linked;
use crate::plan::intent::Intent;
use crate::run::Run;

/// Records the write key and the columns, so that no rotation can miss them.
pub(crate) async fn record(run: &Run<'_>, lock: &Lock, job: &mut Job<'_>) -> Result<(), Error> {
    let (db, plan) = (lock.db(), &mut job.plan);
    let Some(keyring) = plan.keyring.as_ref().filter(|_| plan.effects.seals) else {
        return Ok(());
    };
    keys::admit(lock, keyring).await?;
    // Keep the old label until the relabelling ends: the catalog may be its only record.
    if plan.uses_registry && !matches!(plan.intent, Intent::Relabel { .. }) {
        let tables = Tables::of_registry(db).await?;
        reconcile::record(lock, &tables, &Default::default(), keyring, (&scope::process()?, None))
            .await?;
    }
    let mut recorded: BTreeMap<_, _> =
        catalog::load(db).await?.into_iter().map(|entry| (entry.name.clone(), entry)).collect();
    for entry in plan.columns().map(|(_, column)| column.entry.clone()).collect::<Vec<_>>() {
        if !recorded.contains_key(&entry.name) {
            catalog::save(lock, &entry).await?;
            recorded.insert(entry.name.clone(), entry);
        }
    }
    // A rotation moves a pin when it rewrites the column. An absent column is not rewritten, so move
    // its pin here.
    let absent =
        plan.skipped.iter().filter(|skipped| plan.effects.retires && !skipped.why.hides_values());
    for entry in absent.filter_map(|skipped| recorded.get(&skipped.name)).collect::<Vec<&Entry>>() {
        let wanted = Pin::to(keyring.first().checksum(), entry.padding);
        if entry.pinned_keys().next().is_some() && entry.pin != Some(wanted) {
            catalog::set_pin(db, &entry.name, Some(wanted)).await?;
        }
    }
    let followed = plan.columns().map(|(_, own)| own).filter(|own| {
        let is_followed = |entry: &Entry| entry.options == own.entry.options;
        own.trust.may_be_confirmed() && recorded.get(&own.entry.name).is_some_and(is_followed)
    });
    confirm(lock, plan, followed.map(|own| &own.entry).collect()).await?;
    plan.take_pins(&recorded, |name| linked(name, run.settings).is_some());
    Ok(())
}

/// Confirms these entries' options, and carries the other confirmations over to the first key.
pub(crate) async fn confirm(
    lock: &Lock,
    subject: &Subject<'_>,
    entries: Vec<&Entry>,
) -> Result<(), Error> {
    let Some(keyring) = &subject.with_kept_keys else { return Ok(()) };
    declarations::update(lock, |all| {
        for (name, declaration) in all.iter_mut().filter(|_| subject.effects.retires) {
            if let Some(options) = declaration.confirmed_options(keyring, name) {
                declaration.confirm(keyring, name, &options);
            }
        }
        for entry in entries {
            all.entry(entry.name.clone()).or_default().confirm(keyring, &entry.name, entry);
        }
    })
    .await?;
    Ok(())
}

/// Records that the job's columns are in lower case now, for `init` and for `dbcrypt annotate`.
pub(crate) async fn record_folding(db: Db<'_>, job: &Job<'_>) -> Result<(), Error> {
    if job.folded.is_empty() {
        return Ok(());
    }
    declarations::install(db).await?;
    let lock = job.lock(db).await?;
    declarations::update(&lock, |all| {
        job.folded.iter().for_each(|name| all.entry(name.clone()).or_default().lowercase = true);
    })
    .await?;
    Ok(lock.commit().await?)
}
