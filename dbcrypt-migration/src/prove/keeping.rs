//! Keeps retired keys under the current one, for the values that no scan can see.

use std::time::Duration;

use dbcrypt_core::state::{self, Lock, kept, keys};
use dbcrypt_core::{Checksum, Keyring};

use crate::{Error, KeptKey};

const DEFAULT: Duration = Duration::from_secs(30 * 24 * 3600);
/// The longest time to keep a key. It is a thousand years, so that the expiry is a valid date.
const LONGEST: Duration = Duration::from_secs(1000 * 365 * 24 * 3600);

/// Keeps the keys that were just retired, and carries the earlier ones forward to the first key.
/// Returns all that are kept now.
pub(super) async fn keep(
    lock: &Lock,
    keyring: &Keyring,
    just_retired: &[Checksum],
    duration: Option<Duration>,
) -> Result<Vec<KeptKey>, Error> {
    let db = lock.db();
    let (records, first) = (keys::load(db).await?, keyring.first().checksum());
    if records.iter().any(|record| record.checksum == first && !record.is_active()) {
        return Ok(Vec::new());
    }
    let (opened, mut all) = (kept::open(&records, keyring)?, Vec::new());
    let span =
        i64::try_from(duration.unwrap_or(DEFAULT).min(LONGEST).as_millis()).unwrap_or_default();
    for record in &records {
        let fresh =
            record.retired_at.filter(|_| span > 0 && just_retired.contains(&record.checksum));
        let Some(until) = fresh.map(|retired_at| retired_at + span).or(record.kept_until()) else {
            continue;
        };
        let is_current = record.kept.as_ref().is_some_and(|kept| kept.wrapper() == Some(first));
        if is_current || kept::keep(lock, record, &opened, until).await? {
            all.push(KeptKey { checksum: record.checksum, until: state::time(until) });
        }
    }
    Ok(all)
}

/// Wipes the kept keys that are under one of the `lost` ones, after carrying forward what `keyring` opens.
pub(super) async fn wipe_under(
    lock: &Lock,
    keyring: Option<&Keyring>,
    lost: &[Checksum],
) -> Result<(), Error> {
    let db = lock.db();
    if let Some(keyring) = keyring {
        keep(lock, keyring, &[], None).await?;
    }
    for record in keys::load(db).await? {
        if record
            .kept
            .as_ref()
            .and_then(kept::Kept::wrapper)
            .is_some_and(|wrapper| lost.contains(&wrapper))
        {
            kept::wipe(lock, &record).await?;
        }
    }
    Ok(())
}
