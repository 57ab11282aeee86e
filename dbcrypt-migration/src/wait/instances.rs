//! Stops an operation while an application is running that could not read or write its result.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dbcrypt_core::Checksum;
use dbcrypt_core::database::Db;
use dbcrypt_core::startup::scope;
use dbcrypt_core::state;
use dbcrypt_core::state::leases::{self, Lease, Replaced, Usage};

use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Intent, RotationMode};
use crate::plan::{Destroys, Subject};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::{Error, Phase};

/// How long an instance has to take up a managed key, besides the margin of its lease.
const PATIENCE: Duration = Duration::from_secs(15);

fn lacking(lease: &Lease, key: Checksum) -> Option<String> {
    (!lease.keys.contains(&key)).then(|| match lease.follows_managed_keys() {
        true => format!(
            "has not taken up key {key}. It may be unable to use its root key; its log says why"
        ),
        false => format!("lacks key {key}; add it to that instance's keys first"),
    })
}

const NOT_FOLLOWING: &str = "does not follow the managed keys; restart it with `init_from_env` and the root key, and without DBCRYPT_KEYS";

/// Why an instance stands in the way, if it does. `is_own` says that it is this process.
fn objection(subject: &Subject<'_>, lease: &Lease, is_own: bool) -> Option<String> {
    let column = |test: fn(&Usage, &EncryptedColumn) -> bool| {
        let (_, column) = subject
            .columns()
            .find(|(_, own)| lease.usage(&own.entry.name).is_some_and(|usage| test(usage, own)))?;
        Some(&column.name)
    };
    let (effects, old, mode) = (subject.effects, lease.write_key, subject.intent.rotation_mode());
    let write_key = subject.write_key();
    if subject.lacks_its_key() || mode == Some(RotationMode::Rehearsal) {
        return None;
    }
    if effects.starts_anew() {
        return Some("is running, so this database is in use; check the URL, or stop it".into());
    }
    // A rotation stops the use of every other key, even of one that it does not hold.
    let is_left =
        effects.retires && write_key.map_or(subject.retiring() == [old], |key| key != old);
    if lease.replaced.is_some() {
        return is_left.then(|| format!("has only just left key {old}; run this again"));
    }
    if mode == Some(RotationMode::Atomic) && !is_own {
        return Some("is running; stop it, or rotate online".into());
    }
    let is_managed_rotation = subject.managed.is_some() && effects.seals && is_left;
    if is_managed_rotation && !lease.follows_managed_keys() {
        return Some(NOT_FOLLOWING.into());
    }
    match subject.intent {
        Intent::Unmanage if lease.follows_managed_keys() => {
            return Some("follows the managed keys; restart it with DBCRYPT_KEYS first".into());
        }
        Intent::Manage if subject.managed.is_none() && subject.first_key() != Some(old) => {
            return Some(format!(
                "writes with key {old}; finish the deploy first, or put that key first"
            ));
        }
        _ => {}
    }
    // A follower takes up a new key once that is stored.
    let takes_it_up = subject.brings_key && lease.follows_managed_keys();
    if let Some(why) = write_key.filter(|_| !takes_it_up).and_then(|key| lacking(lease, key)) {
        return Some(why);
    }
    if is_left && !takes_it_up {
        let remedy = write_key.map(|key| format!("; make {key} its first key")).unwrap_or_default();
        return Some(format!("still writes with key {old}{remedy}"));
    }
    if effects.retires && effects.seals {
        let searchable = column(|usage, own| usage.searchable != own.entry.searchable);
        let pad =
            column(|usage, own| [usage.padding, usage.written_padding] != [own.entry.padding; 2]);
        let index = column(|usage, own| usage.index != own.entry.index);
        let differing = [("searchable", searchable), ("pad", pad), ("index", index)];
        if let Some((option, Some(name))) = differing.into_iter().find(|(_, name)| name.is_some()) {
            return Some(format!(
                "has another `{option}` setting for {name}; finish the deploy first"
            ));
        }
    }
    if effects.reassigns
        && let Some(name) =
            column(|usage, own| usage.binding.is_none() && own.entry.binding.is_some())
    {
        return Some(format!("does not bind {name} yet; finish the deploy first"));
    }
    if (effects.reassigns || effects.adopts)
        && let Some(name) = column(|usage, own| usage.erasable() != own.entry.erasable())
    {
        return Some(format!("has another `erasable` setting for {name}; finish the deploy first"));
    }
    if effects.seals
        && let Some(name) = column(|usage, own| {
            !usage.reads_bound_values
                && (own.entry.binding.is_some() || own.entry.padding.is_some())
        })
    {
        return Some(format!(
            "is of a release that cannot read padded or bound values, as {name} would have; upgrade it first"
        ));
    }
    if effects.seals
        && let Some(name) =
            column(|usage, own| !usage.reads_indexed_values && own.entry.index.is_some())
    {
        return Some(format!(
            "is of a release that cannot read indexed values, as {name} would have; upgrade it first"
        ));
    }
    if effects.reveals
        && !is_own
        && let Some(name) = column(|usage, _| !usage.accept_plaintext)
    {
        return Some(format!(
            "could not read {name} as plaintext; stop it, or deploy the field with #[encrypted(write_plaintext)]"
        ));
    }
    let held = lease.keys.iter().find(|key| !subject.held_keys().contains(key));
    held.filter(|_| effects.destroys == Destroys::Values && !is_own).map(|held| {
        format!("is running with key {held}, so that key is not lost; rotate from that instance, or stop it")
    })
}

/// The leases that count. This process's own lease from an earlier `init` does not, since a program
/// that calls `init` again has not yet started to write.
pub(crate) async fn live(db: Db<'_>) -> Result<Vec<Lease>, Error> {
    let (mut leases, process) = (leases::live(db).await?, scope::process()?);
    leases.retain(|lease| lease.process != process || lease.replaced != Some(Replaced::ByStart));
    Ok(leases)
}

/// Says why an instance stands in the way, as [`objection`] does.
type Objection<'a> = &'a (dyn Fn(&Lease, bool) -> Option<String> + Sync);

async fn objectors(db: Db<'_>, objection: Objection<'_>) -> Result<Vec<(Lease, Obstacle)>, Error> {
    let process = scope::process()?;
    let objecting = |lease: Lease| {
        let objection = objection(&lease, lease.process == process)?;
        let name = lease.name.clone();
        Some((lease, Obstacle::Instance { name, objection }))
    };
    Ok(live(db).await?.into_iter().filter_map(objecting).collect())
}

/// A dry run waits for nobody, and only warns, unless a prompt follows it.
pub(crate) async fn can_follow(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let objection = |lease: &Lease, is_own| objection(subject, lease, is_own);
    Ok(match (subject.is_installed, run.settings.dry_run && !run.settings.is_prompt) {
        (false, _) => Vec::new(),
        (_, true) => objectors(run.db, &objection)
            .await?
            .into_iter()
            .map(|(_, why)| Obstacle::Later { obstacle: why.into() }.warn())
            .collect(),
        (_, false) => outwait(run, &objection, awaited_key(subject))
            .await?
            .into_iter()
            .map(Obstacle::refuse)
            .collect(),
    })
}

/// The stored key that followers are on their way to.
fn awaited_key(subject: &Subject<'_>) -> Option<Checksum> {
    subject.write_key().filter(|_| subject.managed.is_some() && !subject.brings_key)
}

/// Waits for the leases that stand in the way to expire, and gives up as soon as one is renewed. A
/// follower gets time to take up the `awaited` key.
async fn outwait(
    run: &Run<'_>,
    objection: Objection<'_>,
    awaited: Option<Checksum>,
) -> Result<Vec<Obstacle>, Error> {
    let (process, started, mut expiries) = (scope::process()?, Instant::now(), None);
    let is_catching_up = |lease: &Lease| {
        let time_left = (state::time(lease.expires_at) - chrono::Utc::now()).to_std();
        lease.follows_managed_keys()
            && awaited.is_some_and(|key| key != lease.write_key)
            && started.elapsed() < PATIENCE + time_left.unwrap_or_default() / 2
    };
    loop {
        let objectors = objectors(run.db, objection).await?;
        let seen: &HashMap<_, _> = expiries.get_or_insert_with(|| {
            objectors.iter().map(|(lease, _)| (lease.id.clone(), lease.expires_at)).collect()
        });
        let is_alive = |lease: &Lease| {
            lease.replaced.is_none()
                && !is_catching_up(lease)
                && (lease.process == process || seen.get(&lease.id) != Some(&lease.expires_at))
        };
        match objectors.first() {
            Some((first, _)) if !objectors.iter().any(|(lease, _)| is_alive(lease)) => {
                run.progress(Phase::Waiting, &format!("the lease of {}", first.name), 0, None);
            }
            _ => return Ok(objectors.into_iter().map(|(_, obstacle)| obstacle).collect()),
        }
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

fn refuse(obstacles: Vec<Obstacle>) -> Result<(), Error> {
    if obstacles.is_empty() { Ok(()) } else { Err(crate::report::refusal(obstacles)) }
}

/// Looks again, since an instance may have started after the inspection.
pub(crate) async fn await_again(run: &Run<'_>, subject: &Subject<'_>) -> Result<(), Error> {
    let objection = |lease: &Lease, is_own| objection(subject, lease, is_own);
    refuse(outwait(run, &objection, awaited_key(subject)).await?)
}

/// The same without waiting, under the state lock.
pub(crate) async fn check_again(db: Db<'_>, subject: &Subject<'_>) -> Result<(), Error> {
    let objection = |lease: &Lease, is_own| objection(subject, lease, is_own);
    refuse(objectors(db, &objection).await?.into_iter().map(|(_, obstacle)| obstacle).collect())
}

fn without_staged_key(lease: &Lease, key: Checksum) -> Option<String> {
    let why = lacking(lease, key).filter(|_| lease.replaced.is_none())?;
    Some(if lease.follows_managed_keys() { why } else { NOT_FOLLOWING.into() })
}

/// Waits until every instance holds a staged key.
pub(crate) async fn await_key(run: &Run<'_>, key: Checksum) -> Result<(), Error> {
    refuse(outwait(run, &|lease, _| without_staged_key(lease, key), Some(key)).await?)
}

/// Whether they all hold it now.
pub(crate) async fn all_hold(db: Db<'_>, key: Checksum) -> Result<bool, Error> {
    Ok(objectors(db, &|lease, _| without_staged_key(lease, key)).await?.is_empty())
}
