//! A running process follows the managed keys of its database.
//!
//! It promises that the keys never go back to an older state, and that a write key whose row has
//! gone is put back or stops writing.
//!
//! It swaps its keys in place, and does not start anew as `reload` does. That needs no write, so a hook can do
//! it while its caller holds the only connection. The lease names the former key for a further third of its
//! length, which is the margin that a statement has to reach the server.

mod beat;
mod on_demand;
mod repair;
mod start;
mod watch;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use tokio::task::JoinHandle;

pub(super) use start::check_neighbours;
pub use watch::KeyWatch;

use super::lock;
use crate::managed::{Opener, RootKey, background};
use crate::state::stored_keys::{self, StoredKey, StoredKeys};
use crate::{Checksum, KeyError, Keyring};

/// A process that is not idle looks at the stored keys at least this often.
const LOOK_INTERVAL: Duration = Duration::from_secs(3);
/// After this long without a look, a process without a lease looks before it uses its keys.
const STALE: Duration = Duration::from_millis(3500);
/// A new key is stored for this long before it writes, so that such a process has seen it.
pub const NOTICE: Duration = Duration::from_millis(4500);

/// The managed keys of a process or a scope. A primary and its replica share one.
pub(crate) struct Follower {
    opener: Arc<Opener>,
    held: Mutex<Held>,
    /// A call to the root key that a beat has stopped waiting for.
    opening: Mutex<Option<JoinHandle<Result<Keyring, KeyError>>>>,
    looks: Mutex<Looks>,
    /// Held during a fetch on demand. It has the earliest time for the next.
    fetching: Mutex<Instant>,
    writes: Mutex<Writes>,
}

/// The newest state that has been authenticated.
#[derive(Clone)]
struct Held {
    /// Only the rows of `keyring`.
    stored: StoredKeys,
    keyring: Keyring,
    /// When the keyring last changed, if it has.
    changed: Option<Instant>,
    /// The write key before this one, and when it was left.
    former: Option<(Checksum, Instant)>,
}

struct Looks {
    /// By the wall clock, because a monotonic one stands still while a machine is suspended.
    latest: SystemTime,
    under_way: u32,
    /// What was last logged, so that it is not logged on every beat.
    complaint: Option<String>,
}

/// This process's writes under one key.
#[derive(Default)]
struct Writes {
    key: Option<Checksum>,
    /// Columns with one label share a derived key, and so its nonces.
    by_label: BTreeMap<&'static str, u64>,
    reported: u64,
}

impl Follower {
    async fn open(root: RootKey, found: &StoredKeys) -> Result<Arc<Self>, KeyError> {
        let opener = Opener::new(root);
        let keyring = opener.keyring(found, &found.live()).await?;
        let held = Held { stored: live_rows(found), keyring, changed: None, former: None };
        Ok(Arc::new(Self {
            opener: opener.into(),
            held: Mutex::new(held),
            opening: Mutex::default(),
            looks: Mutex::new(Looks { latest: SystemTime::now(), under_way: 0, complaint: None }),
            fetching: Mutex::new(Instant::now()),
            writes: Mutex::default(),
        }))
    }

    pub fn keyring(&self) -> Keyring {
        lock(&self.held).keyring.clone()
    }

    pub fn root(&self) -> RootKey {
        self.opener.root.clone()
    }

    /// Takes over the state that was found, if it is authentic and not older. Without `patience` it
    /// waits for the root key as long as that takes. Otherwise a later call may find the work done.
    async fn advance(
        &self,
        found: &StoredKeys,
        patience: Option<Duration>,
    ) -> Result<(), KeyError> {
        lock(&self.held).check_not_older(found)?;
        let live = found.live();
        if let Some(patience) = patience
            && !self.opener.has_opened(&live)
        {
            let (opener, rows, wanted) = (self.opener.clone(), found.clone(), live.clone());
            let earlier = lock(&self.opening).take();
            let open = || background::spawn(async move { opener.keyring(&rows, &wanted).await });
            let mut task = earlier.map_or_else(open, Ok)?;
            match tokio::time::timeout(patience, background::outcome(&mut task)).await {
                Ok(outcome) => _ = outcome?,
                Err(_) => *lock(&self.opening) = Some(task),
            }
            if !self.opener.has_opened(&live) {
                return Ok(());
            }
        }
        let keyring = self.opener.keyring(found, &live).await?;
        let mut held = lock(&self.held);
        held.check_not_older(found)?;
        let (before, now) = (held.keyring.checksums(), Instant::now());
        if before != keyring.checksums() {
            tracing::info!("the managed keys are now {}", Checksum::list(&keyring.checksums()));
            held.changed = Some(now);
            held.former = (before[0] != live[0]).then_some((before[0], now)).or(held.former);
            self.opener
                .forget(&before.into_iter().filter(|key| !live.contains(key)).collect::<Vec<_>>());
        }
        (held.stored, held.keyring) = (live_rows(found), keyring);
        Ok(())
    }
}

impl Held {
    fn check_not_older(&self, found: &StoredKeys) -> Result<(), KeyError> {
        let (own, writer) = (self.stored.writer()?, found.writer()?);
        let went_back = |row: &StoredKey| {
            found.find(row.checksum).is_some_and(|now| now.generation < row.generation)
        };
        if writer.checksum != own.checksum && writer.number <= own.number
            || self.stored.rows.iter().any(went_back)
        {
            let why = format!(
                "is older than what this instance has seen, which writes with key {}",
                own.checksum
            );
            return Err(KeyError::failed(stored_keys::TABLE, why));
        }
        Ok(())
    }

    /// Whether `found` has this row of ours as it is, or has a later generation of it.
    fn is_stored(&self, row: &StoredKey, found: &StoredKeys) -> bool {
        self.authentic(row.checksum, found).is_some_and(|now| now.generation >= row.generation)
    }

    fn authentic<'a>(&self, key: Checksum, found: &'a StoredKeys) -> Option<&'a StoredKey> {
        let key = self.keyring.find(key)?;
        found.find(key.checksum()).filter(|row| row.is_authentic(key))
    }
}

fn live_rows(found: &StoredKeys) -> StoredKeys {
    let (mut stored, live) = (found.clone(), found.live());
    stored.rows.retain(|row| live.contains(&row.checksum));
    stored
}
