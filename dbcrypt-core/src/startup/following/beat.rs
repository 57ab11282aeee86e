//! What each beat of the heartbeat does for managed keys.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use sea_orm::DbErr;

use super::{Follower, LOOK_INTERVAL, Writes, repair};
use crate::boxed::boxed;
use crate::database::{Db, Failure};
use crate::field::session::KeyPermit;
use crate::startup::quiet::quietly;
use crate::startup::{Enrollment, lock};
use crate::state::leases;
use crate::state::stored_keys::{self, StoredKeys};
use crate::{Checksum, Error};

/// A rotation waits for each instance, so for a while after a change the beats come this often.
const QUICK_INTERVAL: Duration = Duration::from_millis(400);
const QUICK_SPAN: Duration = Duration::from_secs(20);
/// On SQLite a write can fail the application's own transactions, so counts are saved this seldom.
const EMBEDDED_WRITES: u64 = 1 << 16;

/// Counts a look as under way, for as long as it exists.
struct Look<'a>(&'a Follower);

impl<'a> Look<'a> {
    fn begin(follower: &'a Follower) -> Self {
        let mut looks = lock(&follower.looks);
        (looks.latest, looks.under_way) = (SystemTime::now(), looks.under_way + 1);
        Self(follower)
    }
}

impl Drop for Look<'_> {
    fn drop(&mut self) {
        lock(&self.0.looks).under_way -= 1;
    }
}

pub(super) async fn read(db: Db<'_>) -> Result<StoredKeys, DbErr> {
    match quietly(stored_keys::select(db)).await {
        Err(error) if Failure::of(db, &error) == Failure::Missing => Ok(StoredKeys::default()),
        found => found,
    }
}

impl Enrollment {
    pub(in crate::startup) fn beat_interval(&self, usual: Duration) -> Duration {
        match self.follower().map(|follower| lock(&follower.held).changed) {
            None => usual,
            Some(Some(changed)) if changed.elapsed() < QUICK_SPAN => usual.min(QUICK_INTERVAL),
            Some(_) => usual.min(LOOK_INTERVAL),
        }
    }

    /// Takes up the database's keys, puts back the rows that it has lost, and updates the lease.
    pub(in crate::startup) async fn follow(&self, db: Db<'_>) -> Result<(), Error> {
        let Some(follower) = self.follower() else { return Ok(()) };
        let look = Look::begin(follower);
        // A slow root key must not cost the lease.
        let patience = Some((self.options.lease / 8).min(LOOK_INTERVAL));
        if !self.take_up(follower, &read(db).await?, patience).await && !self.options.read_only {
            let held = lock(&follower.held).clone();
            if boxed(repair::put_back(db, &held)).await? {
                self.take_up(follower, &read(db).await?, patience).await;
            }
        }
        drop(look);
        let keys = self.leased_keys(follower);
        if !self.options.read_only && *lock(&self.listed_keys) != keys {
            leases::set_keys(db, &self.id, &keys).await?;
            *lock(&self.listed_keys) = keys;
        }
        Ok(())
    }

    /// Installs the keys that were found, and returns whether it could. If the write key's row is not
    /// among them, writes stop.
    pub(super) async fn take_up(
        &self,
        follower: &Arc<Follower>,
        found: &StoredKeys,
        patience: Option<Duration>,
    ) -> bool {
        let outcome = follower.advance(found, patience).await;
        let Some(scope) = self.scope.upgrade() else { return true };
        scope.publish_keys_of(follower);
        // A replica may lag. The primary's enrollment judges for both.
        if self.options.read_only
            && scope.enrollments().iter().any(|other| !other.options.read_only)
        {
            return true;
        }
        let held = lock(&follower.held).clone();
        let is_lost = !held.stored.writer().is_ok_and(|writer| held.is_stored(writer, found));
        if is_lost != self.knowledge().has_lost_write_key {
            self.update(|known| known.has_lost_write_key = is_lost);
        }
        let consequence = match is_lost {
            true => "This instance does not write until its key is stored again",
            false => "This instance goes on with the keys that it has",
        };
        let complaint = outcome.as_ref().err().map(|error| format!("{error}. {consequence}"));
        if std::mem::replace(&mut lock(&follower.looks).complaint, complaint.clone()) != complaint {
            complaint.inspect(|complaint| tracing::error!("{complaint}"));
        }
        outcome.is_ok()
    }

    /// The keys as the lease lists them. A value of the former write key may still be on its way to the
    /// server, so the lease names that key for as long as the margin of a permit.
    fn leased_keys(&self, follower: &Follower) -> Vec<Checksum> {
        let (permit, held) = (self.knowledge().permit, lock(&follower.held));
        let was_leased = matches!(permit, KeyPermit::Leased { from, .. }
            if from.elapsed().is_ok_and(|age| age < self.options.lease));
        let former =
            held.former.filter(|(_, left)| was_leased && left.elapsed() < self.options.lease / 3);
        let mut keys = held.keyring.checksums();
        keys.sort_by_key(|key| former.is_none_or(|(former, _)| *key != former));
        keys
    }

    /// Adds this process's writes to the key's count. It reports its busiest column, so the sum over
    /// all processes is an upper bound for every column.
    pub(in crate::startup) async fn report_writes(&self, db: Db<'_>, is_leaving: bool) {
        let follower = self.follower().filter(|_| !self.options.read_only);
        let Some((follower, scope)) = follower.zip(self.scope.upgrade()) else { return };
        let key = follower.keyring().first().checksum();
        let unreported = {
            let mut writes = lock(&follower.writes);
            if writes.key != Some(key) {
                *writes = Writes { key: Some(key), ..Writes::default() };
            }
            for (field, count) in scope.sessions.take_writes().filter(|(_, count)| *count > 0) {
                *writes.by_label.entry(field.label()).or_default() += count;
            }
            writes.by_label.values().max().map_or(0, |most| most.saturating_sub(writes.reported))
        };
        if unreported >= if db.is_embedded() && !is_leaving { EMBEDDED_WRITES } else { 1 } {
            match quietly(stored_keys::add_writes(db, key, unreported)).await {
                Ok(()) => lock(&follower.writes).reported += unreported,
                Err(error) => tracing::debug!("the count of writes is left for later: {error}"),
            }
        }
    }
}
