//! Managed keys: the key that an operation is to bring in, and the checks against the stored ones.

use dbcrypt_core::managed::first;
use dbcrypt_core::{Checksum, Key, Keyring, RootKey, state};

use crate::Error;
use crate::plan::intent::Intent;
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle, retrying};
use crate::run::Run;

/// Puts a key that does not write yet before the subject's keys, so that the checks see the work that it
/// will cause. Nothing is stored until they have passed.
pub(super) async fn add_new_key(run: &Run<'_>, subject: &mut Subject<'_>) -> Result<(), Error> {
    let new = match run.has_new_key.get() {
        Some(()) => None,
        None if subject.managed.is_some() => next_key(run, subject).await?,
        None => first_key(run, subject).await?,
    };
    let Some(new) = new else { return Ok(()) };
    let others = subject.keyring.iter().flat_map(Keyring::keys).cloned();
    (subject.keyring, subject.brings_key) = (Some(Keyring::new(new, others)?), true);
    Ok(())
}

/// With the root key alone, the operations that begin the use of dbcrypt make the first key.
async fn first_key(run: &Run<'_>, subject: &Subject<'_>) -> Result<Option<Key>, Error> {
    let is_anew = subject.effects.starts_anew();
    let begins = is_anew || subject.effects.adopts || matches!(subject.intent, Intent::Manage);
    if !begins || subject.keyring.is_some() || run.opener().await?.is_none() {
        return Ok(None);
    }
    if !is_anew {
        retrying!(run.db, first::check_unused(run.db))?;
    }
    Ok(Some(Key::generate()?))
}

/// A rotation that was begun is finished before another key is made.
async fn next_key(run: &Run<'_>, subject: &Subject<'_>) -> Result<Option<Key>, Error> {
    let Some((age, managed)) = subject.intent.generates_after().zip(subject.managed.as_ref())
    else {
        return Ok(None);
    };
    let (opener, stored) = (run.required_opener().await?, &managed.stored);
    if let Some(staged) = stored.next() {
        return Ok(Some(opener.key(staged).await?));
    }
    let is_due = age.is_zero() || stored.is_due(age, retrying!(run.db, state::now(run.db))?);
    (is_due && !stored.is_mid_rotation()).then(|| managed.generate()).transpose()
}

/// No key writes that is not stored.
pub(super) async fn writes_with_the_stored_key(
    _: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let Some(managed) = &subject.managed else {
        let needs_them = matches!(subject.intent, Intent::Rewrap)
            || subject.intent.generates_after().is_some() && subject.keyring.is_some();
        return Ok(needs_them.then(|| Obstacle::NotManaged.refuse()).into_iter().collect());
    };
    let (effects, stored) = (subject.effects, &managed.stored);
    let is_known =
        |key| subject.is_stored(key) || subject.records.iter().any(|own| own.checksum == key);
    let outcome = match managed.first_configured {
        _ if !(effects.seals || effects.retires || matches!(subject.intent, Intent::Manage)) => {
            Ok(())
        }
        // Beside a root key they only read. An unknown one in first place was meant to write.
        Some(first) if managed.opener.is_none() || !is_known(first) => {
            stored.check_first(first, &[])
        }
        // Retiring a key changes the writer's row, which takes that key.
        None if managed.opener.is_none() && !subject.lacks_its_key() => {
            Err(RootKey::unset().into())
        }
        _ => Ok(()),
    };
    Ok(outcome.err().map(|error| Obstacle::Keys(error).refuse()).into_iter().collect())
}

/// No stored key counts as lost, and none goes unless it is forgotten or the operator has it.
pub(super) async fn keeps_the_stored_keys(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let Some(stored) = subject.managed.as_ref().map(|managed| &managed.stored) else {
        return Ok(Vec::new());
    };
    let not_among = |keyring: Option<&Keyring>| -> Vec<Checksum> {
        let held = keyring.map(Keyring::checksums).unwrap_or_default();
        stored.checksums().into_iter().filter(|key| !held.contains(key)).collect()
    };
    let obstacle = match subject.intent {
        Intent::Unmanage => {
            let keys = not_among(run.configured_keys()?.as_ref());
            (!keys.is_empty()).then_some(Obstacle::OnlyStored { keys })
        }
        Intent::Retire(key) | Intent::Forget(key) if stored.staged().contains(&key) => {
            Some(Obstacle::Staged { key })
        }
        Intent::Forget(key) if stored.in_use().contains(&key) => Some(Obstacle::NotKept { key }),
        _ if subject.effects.destroys == Destroys::Values && subject.keyring.is_some() => {
            not_among(subject.with_kept_keys.as_ref())
                .pop()
                .map(|key| Obstacle::StoredIsNotLost { key })
        }
        _ if subject.effects.retires
            && run.settings.keep_for.is_some_and(|time| time.as_millis() == 0) =>
        {
            Some(Obstacle::StoredUntilForgotten)
        }
        _ => None,
    };
    Ok(obstacle.map(Obstacle::refuse).into_iter().collect())
}
