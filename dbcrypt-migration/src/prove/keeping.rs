//! Keeps retired keys, for the values that no scan can see.
//!
//! A kept key is always under a key that is in use, so whoever can start the application can open it.

use std::time::Duration;

use dbcrypt_core::state::keys::{self, Record};
use dbcrypt_core::state::{self, Lock, kept};
use dbcrypt_core::{Checksum, Keyring};

use crate::inspect::Plan;
use crate::report::Doubt;
use crate::{Error, KeptKey};

const DEFAULT: Duration = Duration::from_secs(30 * 24 * 3600);
/// The longest time to keep a key. It is a thousand years, so that the expiry is a valid date.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 24 * 3600);

/// What an operation needs to keep a key.
pub(super) struct Keeper {
    /// The configured keys, and the kept ones that they open.
    keys: Keyring,
    /// The key that the database writes with.
    wrapper: Checksum,
}

impl Keeper {
    /// `None` if the database writes with none of the plan's keys. Being first in the keyring does
    /// not show that it does, unless the plan itself writes with that key.
    pub fn of(plan: &Plan<'_>, records: &[Record]) -> Result<Option<Self>, Error> {
        let (held, retiring) = (plan.held_keys(), plan.retiring());
        let mut in_use =
            records.iter().filter(|record| record.is_active()).map(|record| record.checksum);
        let newest = in_use.rfind(|key| held.contains(key) && !retiring.contains(key));
        let Some((keyring, wrapper)) = plan.keyring.as_ref().zip(plan.write_key().or(newest))
        else {
            return Ok(None);
        };
        Ok(Some(Self { keys: kept::open(records, keyring)?, wrapper }))
    }

    /// Keeps the keys that were just retired, and moves the earlier ones under the wrapper. Returns
    /// all that it has stored.
    pub async fn keep(
        &self,
        lock: &Lock,
        just_retired: &[Checksum],
        duration: Option<Duration>,
    ) -> Result<Vec<KeptKey>, Error> {
        let span =
            i64::try_from(duration.unwrap_or(DEFAULT).min(LONGEST).as_millis()).unwrap_or_default();
        let mut all = Vec::new();
        for record in &keys::load(lock.db()).await? {
            let fresh =
                record.retired_at.filter(|_| span > 0 && just_retired.contains(&record.checksum));
            // Only opening it shows that its time has not been changed.
            let earlier = record.kept_until().filter(|_| kept::opens(record, &self.keys));
            if let Some(until) = fresh.map(|retired_at| retired_at + span).or(earlier)
                && kept::keep(lock, record, &self.keys, self.wrapper, until).await?
            {
                all.push(KeptKey { checksum: record.checksum, until: state::time(until) });
            }
        }
        Ok(all)
    }
}

/// The kept keys that would be lost along with `keys`, since `keeper` cannot move them.
pub(super) fn stranded(
    records: &[Record],
    keys: &[Checksum],
    keeper: Option<&Keeper>,
) -> Vec<Doubt> {
    let doubt = |record: &Record| {
        let (key, kept) = (record.kept_under().filter(|key| keys.contains(key))?, record.checksum);
        match keeper.map(|keeper| &keeper.keys).filter(|keys| keys.checksums().contains(&key)) {
            Some(keys) => (!kept::opens(record, keys)).then_some(Doubt::KeptKeyAltered { kept }),
            None => Some(Doubt::WrapsKeptKey { key, kept }),
        }
    };
    records.iter().filter_map(doubt).collect()
}

/// Wipes the kept keys that are under one of the `lost` ones, after moving those that the plan can.
pub(super) async fn wipe_under(
    lock: &Lock,
    plan: &Plan<'_>,
    lost: &[Checksum],
) -> Result<(), Error> {
    let db = lock.db();
    if let Some(keeper) = Keeper::of(plan, &keys::load(db).await?)? {
        keeper.keep(lock, &[], None).await?;
    }
    for record in keys::load(db).await? {
        if record.kept_under().is_some_and(|wrapper| lost.contains(&wrapper)) {
            kept::wipe(lock, &record).await?;
        }
    }
    Ok(())
}
