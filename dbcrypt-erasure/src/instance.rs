//! The secrets of a running application: a cache, and the way to the store for a hook that cannot await.
//!
//! The cache is trusted for a short time after it was last checked for erasures, and an erasure waits for longer
//! than that. So it needs no word from any instance.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak, mpsc};
use std::time::{Duration, Instant, SystemTime};

use dbcrypt_core::Cause;
use dbcrypt_core::cipher::inner::{OwnerSecret, SecretName};
use dbcrypt_core::managed::background;
use dbcrypt_core::startup::StartOptions;
use dbcrypt_core::startup::erasure::OwnerSecrets;

use crate::cache::Cache;
use crate::fault::Fault;
use crate::link::{DEADLINE, Link, in_time};
use crate::state::Mark;
use crate::{Purpose, State, States};

/// No instance trusts its cache for longer.
pub(crate) const LONGEST_TRUST: Duration = Duration::from_secs(2);
/// After a failure, hooks fail at once for this long. Otherwise each value of a statement would wait anew.
const PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Instance {
    this: Weak<Self>,
    pub link: Arc<Link>,
    cache: Cache,
    /// In milliseconds.
    trust: u64,
    /// Whether the database's record can stand in for the store, for reading. A replica's may lag.
    trusts_ledger: bool,
    /// For each purpose: when the latest check began, in milliseconds since 1970.
    checked: [AtomicU64; 2],
    /// The cache has every erasure up to this mark.
    applied: Mutex<Mark>,
    /// Held from asking the store to filling the cache, so that no old answer can undo an erasure.
    turn: tokio::sync::Mutex<()>,
    is_checking_ahead: AtomicBool,
    failure: Mutex<Option<(Instant, Cause)>>,
}

/// By the wall clock, because a monotonic one stands still while a machine is suspended.
fn now() -> u64 {
    let since = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH);
    since.map_or(0, |time| time.as_millis() as u64)
}

fn lock<T>(mutex: &Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Instance {
    pub fn new(link: Arc<Link>, cache_bytes: usize, options: &StartOptions) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            cache: Cache::new(cache_bytes),
            trust: options.lease.min(LONGEST_TRUST).as_millis() as u64,
            trusts_ledger: !options.read_only && link.mirror.shows_every_erasure(),
            link,
            checked: Default::default(),
            applied: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            is_checking_ahead: AtomicBool::new(false),
            failure: Mutex::default(),
        })
    }

    /// How long ago the latest check began, unless that is too long.
    fn age(&self, purpose: Purpose) -> Option<u64> {
        let checked = self.checked[purpose as usize].load(Ordering::Acquire);
        now().checked_sub(checked).filter(|age| *age < self.trust)
    }

    /// A busy process checks in the background, so that no hook has to wait for that.
    pub fn cached(&self, name: SecretName, purpose: Purpose) -> Option<State> {
        if self.age(purpose)? > self.trust / 2
            && !self.is_checking_ahead.swap(true, Ordering::Relaxed)
            && let Some(this) = self.this.upgrade()
        {
            let _ = background::spawn(async move {
                // After a failure the next hook finds out for itself, and says so.
                if purpose == Purpose::Writing || !this.check_by_ledger().await {
                    let _ = in_time(this.fetch(&[], purpose)).await;
                }
                this.is_checking_ahead.store(false, Ordering::Relaxed);
            });
        }
        self.cache.get(name)
    }

    /// Returns whether the database knows of no erasure that the cache lacks. Reads then need no store.
    async fn check_by_ledger(&self) -> bool {
        let begun = now();
        let is_clear = self.trusts_ledger
            && matches!(in_time(self.link.recorded()).await, Ok(Some(recorded)) if {
                let applied = *lock(&self.applied);
                recorded.epoch == applied.epoch && recorded.erasure <= applied.erasure
            });
        if is_clear {
            self.checked[Purpose::Reading as usize].store(begun, Ordering::Release);
        }
        is_clear
    }

    /// Asks the store, brings the cache up to date, and adds these owners to it.
    pub async fn fetch(&self, names: &[SecretName], purpose: Purpose) -> Result<States, Fault> {
        let _turn = self.turn.lock().await;
        let (begun, applied) = (now(), *lock(&self.applied));
        let found = self.link.fetch(names, purpose).await?;
        if found.latest.epoch != applied.epoch {
            self.cache.clear();
        } else if let Some(known) =
            self.link.known().filter(|_| found.latest.erasure > applied.erasure)
        {
            for name in self.link.store.erased_after(&known.id, applied.erasure).await? {
                self.cache.put(name, &State::Erased);
            }
        }
        if purpose == Purpose::Reading && found.latest != applied {
            // New secrets may be on their way to the store's disk, which only a check for writing makes sure of.
            self.checked[Purpose::Writing as usize].store(0, Ordering::Release);
        }
        found.states.iter().for_each(|(name, state)| self.cache.put(*name, state));
        *lock(&self.applied) = found.latest;
        *lock(&self.failure) = None;
        self.checked[Purpose::Reading as usize].store(begun, Ordering::Release);
        self.checked[purpose as usize].store(begun, Ordering::Release);
        Ok(found.states)
    }

    async fn state(&self, name: SecretName, purpose: Purpose) -> Result<Option<State>, Fault> {
        let is_cached = purpose == Purpose::Reading && self.cache.get(name).is_some();
        if is_cached
            && self.check_by_ledger().await
            && let Some(state) = self.cache.get(name)
        {
            return Ok(Some(state));
        }
        Ok(in_time(self.fetch(&[name], purpose)).await?.remove(&name))
    }

    /// Blocks the thread if the cache cannot answer.
    fn secret(&self, name: SecretName, purpose: Purpose) -> Result<OwnerSecret, Cause> {
        if let Some(state) = self.cached(name, purpose) {
            return State::secret(Some(state));
        }
        let may_do_without_store =
            purpose == Purpose::Reading && self.trusts_ledger && self.cache.get(name).is_some();
        if let Some((_, cause)) =
            lock(&self.failure).filter(|(at, _)| at.elapsed() < PAUSE && !may_do_without_store)
        {
            return Err(cause);
        }
        let ((sender, receiver), this) =
            (mpsc::channel(), self.this.upgrade().ok_or(Cause::NoErasureStore)?);
        // The caller may have stopped waiting when the answer is sent.
        let asked =
            background::spawn(async move { _ = sender.send(this.state(name, purpose).await) });
        let answer = asked
            .map_err(Fault::from)
            .and_then(|_| receiver.recv_timeout(DEADLINE).map_err(|_| Fault::late())?);
        State::secret(answer.map_err(|fault| {
            tracing::error!("{fault}");
            *lock(&self.failure) = Some((Instant::now(), fault.cause()));
            fault.cause()
        })?)
    }
}

impl OwnerSecrets for Instance {
    fn for_reading(&self, name: SecretName) -> Result<OwnerSecret, Cause> {
        self.secret(name, Purpose::Reading)
    }

    fn for_writing(&self, name: SecretName) -> Result<OwnerSecret, Cause> {
        self.secret(name, Purpose::Writing)
    }

    fn for_new_scope(&self) -> Option<Arc<dyn OwnerSecrets>> {
        None
    }
}
