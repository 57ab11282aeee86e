//! Brings in a new managed key: stores it, waits until every copy and instance has it, and lets it write.
//!
//! Each step is one row, so any process can go on after a kill.
//!
//! The key is first only a part of the plan, so a rotation that would be refused stores nothing.

use std::time::{Duration, Instant};

use dbcrypt_core::managed::{Opener, first};
use dbcrypt_core::startup::NOTICE;
use dbcrypt_core::state::stored_keys::{self, StoredKey, StoredKeys};
use dbcrypt_core::state::{self, Lock, keys};
use dbcrypt_core::{Checksum, Key};

use crate::apply::Job;
use crate::report::{Doubt, Obstacle, retrying};
use crate::run::Run;
use crate::wait::{disk, instances, replicas};
use crate::{Error, Phase, prove};

/// How often a step is tried, if another process changes the rows meanwhile.
const ATTEMPTS: u32 = 20;

/// Returns whether a new key writes now. If not, the report says why.
pub(in crate::operations) async fn bring_in(run: &Run<'_>, job: &Job<'_>) -> Result<bool, Error> {
    let Some(keyring) = &job.keyring else { return Ok(false) };
    let opener = run.required_opener().await?;
    let Some(managed) = &job.managed else {
        run.committing(run.db);
        return first::store(run.db, &opener.root, keyring)
            .await
            .map(|()| true)
            .map_err(Into::into);
    };
    if run.db.is_transaction() {
        return Err(Error::bad_request(
            "a new key must be committed before it writes, so it cannot be made inside a transaction",
        ));
    }
    let (former, mut noticed) = (managed.stored.writer()?.checksum, None);
    for _ in 0..ATTEMPTS {
        let stored = run.stored_keys().await?.unwrap_or_default();
        if stored.writer()?.checksum != former {
            return Ok(true);
        }
        let Some(next) = stored.next() else {
            stage(run, job, (&opener, &stored), keyring.first()).await?;
            continue;
        };
        if noticed != Some(next.checksum) {
            if !is_everywhere(run, next.checksum).await? {
                return Ok(false);
            }
            noticed = Some(next.checksum);
        }
        retrying!(run.db, instances::await_key(run, next.checksum))?;
        promote(run, job, (&opener, &stored), next).await?;
    }
    Err(Obstacle::Overtaken { what: "the managed keys" }.into())
}

/// The state lock, unless the rows have changed since they were read.
pub(super) async fn lock_unchanged(
    run: &Run<'_>,
    job: &Job<'_>,
    stored: &StoredKeys,
) -> Result<Option<Lock>, Error> {
    let lock = job.lock(run.db).await?;
    if stored_keys::select(lock.db()).await?.rows != stored.rows {
        return Ok(lock.rollback().await.map(|()| None)?);
    }
    run.committing(run.db);
    Ok(Some(lock))
}

async fn stage(
    run: &Run<'_>,
    job: &Job<'_>,
    (opener, stored): (&Opener, &StoredKeys),
    key: &Key,
) -> Result<(), Error> {
    // It is the root key that opens the writer now. After a rewrap, the old one must not wrap again.
    let writer = stored.writer()?;
    let ((_, root), number) = (opener.root.unwrap(writer).await?, writer.number.saturating_add(1));
    let row = StoredKey::staged(key, number, root.wrap(key, number).await?);
    retrying!(run.db, async {
        let Some(lock) = lock_unchanged(run, job, stored).await? else { return Ok(()) };
        stored_keys::save(&lock, &row).await?;
        Ok::<_, Error>(lock.commit().await?)
    })
}

/// Waits for the disk, the replicas, and then the processes that have no lease.
async fn is_everywhere(run: &Run<'_>, key: Checksum) -> Result<bool, Error> {
    let (db, mut found) = (run.db, Vec::new());
    if let Some(server) = run.deployment.unknown.clone() {
        found.push(Doubt::UnknownServer { server });
    } else {
        match retrying!(db, db.durability().hindrance(db))? {
            Some(why) => found.push(Doubt::NotDurable { why: why.into() }),
            None => found.extend(disk::await_disk(run, db).await?),
        }
        found.extend(replicas::await_replicas(run, db).await?);
    }
    let about_key = |doubt: Doubt| {
        let why = match &doubt {
            Doubt::NotDurable { why } => format!("a crash could lose it, since {why}"),
            Doubt::ReplicaBehind { kind, name, remedy }
            | Doubt::ReplicaUnseen { kind, name, remedy } => {
                format!("{kind} {name} has not been seen to have it; {remedy}")
            }
            _ => "this server is not known to make it durable".into(),
        };
        Doubt::NotYetWriting { key, why, name: doubt.name() }
    };
    let mut doubts: Vec<_> = found.into_iter().map(about_key).collect();
    prove::waive(run, &mut doubts);
    run.doubt(&doubts);
    let since = Instant::now();
    while doubts.is_empty() && since.elapsed() < NOTICE {
        run.progress(Phase::Waiting, &format!("the instances to fetch key {key}"), 0, None);
        run.check_stop()?;
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(doubts.is_empty())
}

/// It does nothing if an instance has started meanwhile that lacks the key.
async fn promote(
    run: &Run<'_>,
    job: &Job<'_>,
    (opener, stored): (&Opener, &StoredKeys),
    next: &StoredKey,
) -> Result<(), Error> {
    let key = opener.key(next).await?;
    let keyring = opener.keyring(stored, &stored.live()).await?.with_first(key.clone())?;
    retrying!(run.db, async {
        let Some(lock) = lock_unchanged(run, job, stored).await? else { return Ok(()) };
        if instances::all_hold(lock.db(), next.checksum).await? {
            let now = state::now(lock.db()).await?;
            let begin = |row: &mut StoredKey| {
                (row.writes_since, row.also_reads) = (Some(now), keyring.checksums().split_off(1));
            };
            stored_keys::save(&lock, &next.changed(&key, begin)).await?;
            keys::record(&lock, &keyring, next.checksum).await?;
        }
        Ok::<_, Error>(lock.commit().await?)
    })
}
