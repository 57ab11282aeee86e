//! The two ends of a retirement: closing keys, and retiring those that stayed closed.
//!
//! No other code marks a key as retired.
//!
//! 1. With no lease in the way, the rotation records the new key and *closes* the old ones.
//! 2. It looks at the leases again. An instance renews its lease and then looks at its key, so one of
//!    the two always sees the other. An instance with a lease reopens its key; one without checks, in
//!    each statement, that the key is open.
//! 3. It rewrites. Each batch checks before its commit that it has its lease, and that its own key is
//!    open. A competing rotation stops it by closing that key.
//! 4. It waits for the tables' open writers, and decrypts every value.
//! 5. It waits for every open transaction, scans, and waits for the disk and the replicas. The scan's count of rows
//!    confirms step 4. Late values send it back to step 3, a few times at most.
//! 6. Under the state lock, it retires each key that has stayed closed throughout, and keeps a copy.
//! 7. It waits for the disk again, and only then says "safe to delete".
//!
//! An atomic rotation retires on a second proof, after its commit, because others could read the old values
//! until then.

use dbcrypt_core::state::Lock;
use dbcrypt_core::state::catalog;
use dbcrypt_core::state::keys::{self, Record};
use dbcrypt_core::state::stored_keys;
use dbcrypt_core::{Checksum, state};

use super::Proof;
use super::keeping::{self, Keeper};
use crate::inspect::Plan;
use crate::report::Obstacle;
use crate::report::{Doubt, retrying};
use crate::run::Run;
use crate::wait::disk::await_disk;
use crate::wait::instances;
use crate::{Error, KeptKey};

/// Closed keys: a write under one either fails or reopens the key, which the retirement notices.
pub(crate) struct Closing {
    /// Every key's record, just after.
    records: Vec<Record>,
}

fn find(records: &[Record], key: Checksum) -> Option<&Record> {
    records.iter().find(|record| record.checksum == key)
}

impl Closing {
    pub async fn close(lock: &Lock, closed: &[Checksum]) -> Result<Self, Error> {
        let db = lock.db();
        let records = keys::load(db).await?;
        for key in closed
            .iter()
            .filter(|key| find(&records, **key).is_some_and(|record| record.closed_by.is_none()))
        {
            keys::close(lock, *key).await?;
        }
        Ok(Self { records: keys::load(db).await? })
    }

    /// Retires those of the proof's keys that are recorded, or that are `wanted` anyway, and
    /// reports it.
    pub async fn conclude(
        &self,
        run: &Run<'_>,
        plan: &Plan<'_>,
        proof: &Proof,
        wanted: &[Checksum],
    ) -> Result<(), Error> {
        let outcome = retrying!(run.db, async {
            let lock = state::lock(run.db).await?;
            let outcome = self.retire(run, &lock, plan, proof, wanted).await?;
            if outcome.is_ok() {
                run.committing(run.db);
            }
            lock.commit().await.map(|()| outcome).map_err(Error::from)
        })?;
        match outcome {
            Ok((retired, kept)) => {
                let mut safe = retired.clone();
                safe.retain(|key| proof.safe_to_delete().contains(key) && !run.db.is_transaction());
                run.report().awaits_commit = run.db.is_transaction();
                run.report().stored =
                    retired.iter().copied().filter(|key| plan.is_stored(*key)).collect();
                (run.report().retired, run.report().kept) = (retired, kept);
                // The retirement has to outlast a crash too, or the application would not start.
                match if safe.is_empty() { None } else { await_disk(run, run.db).await? } {
                    None => run.report().safe_to_delete = safe,
                    Some(doubt) => run.doubt(&[doubt]),
                }
            }
            Err(doubts) => run.doubt(&doubts),
        }
        Ok(())
    }

    async fn retire(
        &self,
        run: &Run<'_>,
        lock: &Lock,
        plan: &Plan<'_>,
        proof: &Proof,
        wanted: &[Checksum],
    ) -> Result<Result<(Vec<Checksum>, Vec<KeptKey>), Vec<Doubt>>, Error> {
        let db = lock.db();
        instances::check_again(db, plan).await?;
        let (now, mut doubts) = (keys::load(db).await?, Vec::new());
        if let Some(key) = plan.write_key()
            && !keys::is_open(db, key).await?
        {
            return Err(Obstacle::KeyClosed { key }.into());
        }
        if plan.effects.seals {
            let unheld = now.iter().filter(|record| {
                record.is_active() && !plan.held_keys().contains(&record.checksum)
            });
            doubts.extend(unheld.map(|record| Doubt::NewKey { key: record.checksum }));
        }
        let mut retired = proof.keys.clone();
        retired.retain(|key| find(&now, *key).is_some() || wanted.contains(key));
        for key in &retired {
            let [before, after] = [&self.records, &now].map(|records| find(records, *key));
            if after.is_some_and(|after| {
                after.is_active() && before.is_none_or(|before| before.closed_by != after.closed_by)
            }) {
                doubts.push(Doubt::Reopened { key: *key });
            }
        }
        for entry in catalog::load(db).await? {
            if let Some(key) = entry.pinned_keys().find(|key| retired.contains(key)) {
                doubts.push(Doubt::Pinned { column: entry.name, key });
            }
        }
        let keeper = Keeper::of(plan, &now)?;
        let mut stranded = keeping::stranded(&now, &retired, keeper.as_ref());
        super::waive(run, &mut stranded);
        doubts.extend(stranded);
        if !doubts.is_empty() {
            return Ok(Err(doubts));
        }
        for key in &retired {
            if let Some(keyring) = plan.keyring.as_ref().filter(|_| find(&now, *key).is_none()) {
                keys::record(lock, keyring, *key).await?;
            }
            keys::retire(lock, *key).await?;
        }
        if let Some(keyring) = plan.keyring.as_ref().filter(|_| plan.managed.is_some())
            && !stored_keys::retire(lock, keyring, &retired).await?
        {
            return Err(Obstacle::Overtaken { what: "the managed keys" }.into());
        }
        // Do not keep a key that was retired earlier: its copy has expired or was forgotten. A stored
        // key needs no copy.
        let fresh: Vec<_> = retired
            .iter()
            .copied()
            .filter(|key| find(&now, *key).is_none_or(Record::is_active) && !plan.is_stored(*key))
            .collect();
        let Some(keeper) = keeper else {
            for &key in fresh.iter().filter(|key| plan.held_keys().contains(key)) {
                run.warn(Obstacle::NoWrapper { key }.report(false));
            }
            return Ok(Ok((retired, Vec::new())));
        };
        Ok(Ok((retired, keeper.keep(lock, &fresh, run.settings.keep_for).await?)))
    }
}

/// Retires the keys that a purge has found lost. Nothing calls them safe to delete.
pub(crate) async fn give_up(lock: &Lock, plan: &Plan<'_>) -> Result<Vec<Checksum>, Error> {
    let db = lock.db();
    let given_up = plan.purge_forecast().map(|forecast| &forecast.given_up[..]).unwrap_or_default();
    let active =
        keys::load(db).await?.into_iter().filter(Record::is_active).map(|record| record.checksum);
    let lost: Vec<_> =
        active.filter(|key| !plan.held_keys().contains(key) && !plan.is_stored(*key)).collect();
    if let Some(key) = lost.iter().find(|key| !given_up.contains(key)) {
        return Err(Obstacle::NotLost { key: *key }.into());
    }
    for key in &lost {
        keys::retire(lock, *key).await?;
    }
    keeping::wipe_under(lock, plan, &lost).await?;
    // Such a column is empty now, and the next start pins it anew.
    for entry in catalog::load(db).await? {
        if entry.pinned_keys().any(|key| lost.contains(&key)) {
            catalog::set_pin(db, &entry.name, None).await?;
        }
    }
    Ok(lost)
}
