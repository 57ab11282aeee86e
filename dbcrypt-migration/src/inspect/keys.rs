//! Checks of the keyring.

use dbcrypt_core::Checksum;
use dbcrypt_core::startup::checks;
use dbcrypt_core::state::keys;

use crate::Error;
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Intent, Rotation};
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;

/// The checks of `init`, as far as they bear on the operation.
pub(super) async fn fit_the_database(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let db = run.db;
    let Some(keyring) = &subject.keyring else { return are_not_needed(run, subject).await };
    let effects = subject.effects;
    let mut outcome = match () {
        () if effects.starts_anew() => return Ok(Vec::new()),
        () if effects.seals || matches!(subject.intent, Intent::Manage) => {
            keys::check(&subject.records, keyring)
        }
        () if effects.retires || effects.destroys != Destroys::Nothing => {
            keys::check_held(&subject.records, keyring)
        }
        () => return Ok(Vec::new()),
    };
    // After a rename every value fails to open, and none is lost. Relabelling is the cure.
    if outcome.is_ok()
        && effects.changes_values()
        && subject.uses_registry
        && !matches!(subject.intent, Intent::Relabel { .. })
    {
        let recorded: Vec<_> = subject.recorded.values().cloned().collect();
        outcome = checks::of_operation(db, &recorded, keyring).await;
    }
    match outcome {
        Err(error) if error.as_database().is_some() => Err(error.into()),
        outcome => {
            Ok(outcome.err().map(|error| Obstacle::Keys(error).refuse()).into_iter().collect())
        }
    }
}

/// Without a key, an operation passes as long as no value needs one.
async fn are_not_needed(run: &Run<'_>, subject: &Subject<'_>) -> Result<Vec<Concern>, Error> {
    let needs_key = |column: &EncryptedColumn| match subject.effects.adopts {
        true => column.has_value_sql(),
        false => column.looks_encrypted_sql(run.db),
    };
    for table in
        subject.tables.iter().filter(|table| subject.lacks_its_key() && table.is_readable())
    {
        if table.any(run.db, needs_key).await? {
            return Ok(match (subject.effects.destroys, run.lack_of_keys().await) {
                (Destroys::Values, _) => vec![Obstacle::NoKeyForPurge.refuse()],
                (_, Error::Core(unset)) => vec![Obstacle::Keys(unset).refuse()],
                (_, error) => return Err(error),
            });
        }
    }
    Ok(Vec::new())
}

pub(super) async fn suit_the_request(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let is_recorded = |key| subject.records.iter().any(|record| record.checksum == key);
    let obstacle = match (&subject.intent, subject.first_key()) {
        (Intent::Rotate(rotation), Some(first)) if rotation.replacing == Some(first) => {
            Some(Obstacle::StillFirst { key: first })
        }
        // A migration is also replayed where that key has never been.
        (Intent::Rotate(Rotation { replacing: Some(key), .. }), _)
            if run.settings.catalog_only && !subject.records.is_empty() && !is_recorded(*key) =>
        {
            Some(Obstacle::NoSuchKey { key: *key })
        }
        (Intent::Rotate(Rotation { names_old_keys: true, .. }), Some(new)) => swapped(subject, new),
        (Intent::Retire(key), first) if first == Some(*key) => {
            Some(Obstacle::RetiringFirst { key: *key })
        }
        (Intent::Retire(key), _)
            if !subject.is_installed
                || !is_recorded(*key) && !subject.held_keys().contains(key) =>
        {
            Some(Obstacle::NoSuchKey { key: *key })
        }
        _ => None,
    };
    Ok(obstacle.map(Obstacle::refuse).into_iter().collect())
}

/// Detects swapped keys: the new key must be unused, or younger than the old ones.
fn swapped(subject: &Subject<'_>, new: Checksum) -> Option<Obstacle> {
    let record = |key| subject.records.iter().find(|record| record.checksum == key);
    let since = record(new)?.created_at;
    let old = subject.held_keys().into_iter().skip(1);
    let old: Vec<_> = old.map(|key| (key, record(key).map(|record| record.created_at))).collect();
    if old.iter().any(|(_, first_used)| first_used.is_some_and(|first_used| first_used <= since)) {
        return None;
    }
    let (old, first_used) = *old.first()?;
    let why = if first_used.is_some() {
        "was in use here before"
    } else {
        "is in use here, and nothing was ever written under"
    };
    Some(Obstacle::Swapped { old, new, why })
}

pub(super) async fn are_kept(_: &Run<'_>, subject: &Subject<'_>) -> Result<Vec<Concern>, Error> {
    let key = match subject.intent {
        Intent::Forget(key) => key,
        Intent::Recover
            if subject
                .with_kept_keys
                .as_ref()
                .is_some_and(|all| all.checksums() == subject.held_keys()) =>
        {
            return Ok(vec![Obstacle::NothingKept.warn()]);
        }
        _ => return Ok(Vec::new()),
    };
    Ok(match subject.records.iter().find(|record| record.checksum == key) {
        record if subject.is_stored(key) && record.is_none_or(|own| !own.is_active()) => Vec::new(),
        None => vec![Obstacle::NoSuchKey { key }.refuse()],
        // Forgetting a key twice is fine. Refuse a key that is in use, or it would be reported as
        // destroyed.
        Some(record) if record.kept.is_none() => {
            vec![Obstacle::NotKept { key }.refuse_if(record.is_active())]
        }
        Some(_) => Vec::new(),
    })
}

/// Asking to keep nothing would otherwise put the earlier keys under the new one all the same.
pub(super) async fn none_stays_kept(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let keeps_nothing = run.settings.keep_for.is_some_and(|time| time.as_millis() == 0);
    let kept = subject.records.iter().filter(|record| record.kept_until().is_some());
    let keys: Vec<_> = kept.map(|record| record.checksum).collect();
    let is_refused = subject.effects.retires && keeps_nothing && !keys.is_empty();
    Ok(is_refused.then(|| Obstacle::StillKept { keys }.refuse()).into_iter().collect())
}
