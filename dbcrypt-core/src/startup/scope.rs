//! The keys in force, and what is known about the databases they are used with.
//!
//! SeaORM's hooks get no connection, so this is process-wide, with an override scoped to a future.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;

use crate::cipher::ColumnCipher;
use crate::registry::{self, Field};
use crate::startup::Enrollment;
use crate::{Error, Keyring};

static GLOBAL: LazyLock<Arc<Scope>> = LazyLock::new(Arc::default);

tokio::task_local! {
    static SCOPED: Arc<Scope>;
}

/// Holds the session of the process, or of one scope.
#[derive(Default)]
pub(crate) struct Scope {
    session: ArcSwapOption<Session>,
    enrollments: Mutex<Vec<Arc<Enrollment>>>,
    /// Held while keys or enrollments change.
    pub gate: tokio::sync::Mutex<()>,
    process: OnceLock<String>,
}

/// What one read or write needs. It never changes; a new one replaces it.
pub(crate) struct Session {
    keys: Arc<Keys>,
    pub permit: KeyPermit,
    /// Whether a database is attached, so that statements may refer to the state tables.
    pub attached: bool,
    pub embedded: bool,
    /// By registry index; empty if no database is attached.
    rules: Vec<ColumnRules>,
}

struct Keys {
    ring: Keyring,
    /// By registry index, derived on first use.
    ciphers: Vec<OnceLock<Arc<ColumnCipher>>>,
}

/// Whether the write key may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyPermit {
    /// No database is attached, so nothing can retire the key.
    Unchecked,
    /// A lease keeps rotations from retiring the key between these times.
    Leased {
        from: SystemTime,
        until: SystemTime,
    },
    /// Each write has to ask the database. `may_lock` if the role can lock the key's row.
    Unleased {
        may_lock: bool,
    },
    Retired,
}

/// What the databases say about one field.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ColumnRules {
    /// A longer stored value cannot be written at all.
    pub refuse_over: Option<u64>,
    /// A longer stored value might be cut short, so the statement has to check.
    pub check_over: Option<u64>,
    pub pinned: bool,
    pub blocked: bool,
    pub pending: bool,
}

impl ColumnRules {
    fn and(self, other: Self) -> Self {
        let least = |a: Option<u64>, b| a.into_iter().chain(b).min();
        Self {
            refuse_over: least(self.refuse_over, other.refuse_over),
            check_over: least(self.check_over, other.check_over),
            pinned: self.pinned || other.pinned,
            blocked: self.blocked || other.blocked,
            pending: self.pending || other.pending,
        }
    }
}

impl KeyPermit {
    /// For a process with several databases. A statement does not say which one it is for.
    fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Retired, Self::Retired) => Self::Retired,
            (Self::Leased { from: a, until: b }, Self::Leased { from: c, until: d }) => {
                Self::Leased { from: a.max(c), until: b.min(d) }
            }
            // A replica beside a leased primary takes no writes.
            (leased @ Self::Leased { .. }, Self::Unleased { may_lock: false })
            | (Self::Unleased { may_lock: false }, leased @ Self::Leased { .. }) => leased,
            (Self::Unleased { may_lock: false }, _) | (_, Self::Unleased { may_lock: false }) => {
                Self::Unleased { may_lock: false }
            }
            _ => Self::Unleased { may_lock: true },
        }
    }
}

impl Session {
    pub fn with_cipher<R>(&self, field: &Field, use_it: impl FnOnce(&ColumnCipher) -> R) -> R {
        let derive = || Arc::new(ColumnCipher::new(&self.keys.ring, field.label()));
        match field.index().and_then(|index| self.keys.ciphers.get(index)) {
            Some(cached) => use_it(cached.get_or_init(derive)),
            None => use_it(&derive()),
        }
    }

    pub fn rules(&self, field: &Field) -> ColumnRules {
        field.index().and_then(|index| self.rules.get(index)).copied().unwrap_or_default()
    }
}

impl Scope {
    pub fn current() -> Arc<Self> {
        SCOPED.try_with(Arc::clone).unwrap_or_else(|_| GLOBAL.clone())
    }

    /// Names this scope in the leases.
    pub fn process(&self) -> Result<&str, Error> {
        let fresh = crate::state::unique_id()?;
        Ok(self.process.get_or_init(|| fresh))
    }

    pub fn keyring(&self) -> Option<Keyring> {
        self.session.load().as_ref().map(|session| session.keys.ring.clone())
    }

    pub fn enrollments(&self) -> Vec<Arc<Enrollment>> {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Arc<Enrollment>>> {
        self.enrollments.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Changes the keys, if given, and the enrollments, and publishes the result as one session.
    pub fn publish<R>(
        &self,
        keyring: Option<Keyring>,
        change: impl FnOnce(&mut Vec<Arc<Enrollment>>) -> R,
    ) -> R {
        let mut enrollments = self.lock();
        let result = change(&mut enrollments);
        let keys = keyring.map(|ring| {
            Arc::new(Keys {
                ring,
                ciphers: registry::fields().iter().map(|_| OnceLock::new()).collect(),
            })
        });
        if let Some(keys) = keys.or_else(|| Some(self.session.load().as_ref()?.keys.clone())) {
            let (permit, rules) = enrollments
                .iter()
                .map(|enrollment| enrollment.health())
                .reduce(|a, b| {
                    (a.0.and(b.0), a.1.into_iter().zip(b.1).map(|(a, b)| a.and(b)).collect())
                })
                .unwrap_or((KeyPermit::Unchecked, Vec::new()));
            let embedded = !enrollments.is_empty()
                && enrollments.iter().all(|enrollment| enrollment.is_embedded());
            let attached = !enrollments.is_empty();
            self.session.store(Some(Arc::new(Session { keys, permit, attached, embedded, rules })));
        }
        result
    }
}

/// Calls `use_it` with the session in force, if keys are installed. It takes no lock.
pub(crate) fn with<R>(use_it: impl FnOnce(Option<&Session>) -> R) -> R {
    let session =
        SCOPED.try_with(|scope| scope.session.load()).unwrap_or_else(|_| GLOBAL.session.load());
    use_it(session.as_deref())
}

/// The keys in force.
pub fn keyring() -> Option<Keyring> {
    Scope::current().keyring()
}

/// What this process, or scope, is called in the leases.
pub fn process() -> Result<String, Error> {
    Scope::current().process().map(Into::into)
}

/// Learns at once what a bulk operation of this process has changed.
pub async fn refresh() {
    for enrollment in Scope::current().enrollments() {
        enrollment.refresh().await;
    }
}

/// Runs a future with a keyring of its own, so that parallel tests can use different keys.
///
/// [`init`](crate::init) inside the future stays inside it too. Spawned tasks do not inherit the
/// scope; wrap them in [`inherit`].
pub async fn with_keys<F: Future>(keyring: Keyring, future: F) -> F::Output {
    let scope = Arc::new(Scope::default());
    scope.publish(Some(keyring), |_| ());
    let scoped = async {
        let output = Box::pin(future).await;
        crate::shutdown().await;
        output
    };
    SCOPED.scope(scope, scoped).await
}

/// Carries the caller's keys into a future that is about to be spawned.
pub fn inherit<F: Future>(future: F) -> impl Future<Output = F::Output> {
    SCOPED.scope(Scope::current(), future)
}
