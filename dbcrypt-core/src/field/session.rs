//! The keys in force, and what is known about the databases they are used with.
//!
//! SeaORM's hooks get no connection, so this is process-wide, with an override scoped to a future.

use std::sync::{Arc, LazyLock, OnceLock};
use std::time::SystemTime;

use arc_swap::ArcSwapOption;

use super::{Field, registry};
use crate::cipher::ColumnCipher;
use crate::{Checksum, Keyring};

static GLOBAL: LazyLock<Arc<Sessions>> = LazyLock::new(Arc::default);

tokio::task_local! {
    static SCOPED: Arc<Sessions>;
}

/// Holds the latest session of the process, or of one scope.
#[derive(Default)]
pub(crate) struct Sessions(ArcSwapOption<Session>);

/// What a session knows of its databases.
pub(crate) struct Databases {
    pub permit: KeyPermit,
    /// By registry index.
    pub rules: Vec<ColumnRules>,
    pub embedded: bool,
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
    pub fn and(self, other: Self) -> Self {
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
    pub fn and(self, other: Self) -> Self {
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
    pub fn checksums(&self) -> Vec<Checksum> {
        self.keys.ring.checksums()
    }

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

impl Sessions {
    pub fn global() -> Arc<Self> {
        GLOBAL.clone()
    }

    /// Makes these the sessions of a future.
    pub fn scope<F: Future>(self: Arc<Self>, future: F) -> impl Future<Output = F::Output> {
        SCOPED.scope(self, future)
    }

    pub fn keyring(&self) -> Option<Keyring> {
        self.0.load().as_ref().map(|session| session.keys.ring.clone())
    }

    /// Starts a new session. Without `keyring` it has the keys of the last one, if there was one.
    pub fn publish(&self, keyring: Option<Keyring>, databases: Option<Databases>) {
        let keys = keyring.map(|ring| {
            let ciphers = registry::fields().iter().map(|_| OnceLock::new()).collect();
            Arc::new(Keys { ring, ciphers })
        });
        let Some(keys) = keys.or_else(|| Some(self.0.load().as_ref()?.keys.clone())) else {
            return;
        };
        let attached = databases.is_some();
        let none = Databases { permit: KeyPermit::Unchecked, rules: Vec::new(), embedded: false };
        let Databases { permit, rules, embedded } = databases.unwrap_or(none);
        self.0.store(Some(Arc::new(Session { keys, permit, attached, embedded, rules })));
    }
}

/// Calls `use_it` with the session in force, if keys are installed. It takes no lock.
pub(super) fn with<R>(use_it: impl FnOnce(Option<&Session>) -> R) -> R {
    let session = SCOPED.try_with(|scoped| scoped.0.load()).unwrap_or_else(|_| GLOBAL.0.load());
    use_it(session.as_deref())
}
