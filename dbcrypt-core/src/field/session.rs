//! The keys in force, and what is known about the databases they are used with.
//!
//! SeaORM's hooks get no connection, so this is process-wide, with an override scoped to a future.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, LazyLock, OnceLock, Weak};
use std::time::SystemTime;

use arc_swap::{ArcSwapOption, Guard};
use sea_orm::DbBackend;

use super::erasable::OwnerSecrets;
use super::loaded::Loaded;
use super::protection::{self, Layout, Protected};
use super::{Field, ReadObserver, registry};
use crate::cipher::ColumnCipher;
use crate::cipher::envelope::Padding;
use crate::cipher::format::Header;
use crate::database::{self, Assertions, TableName};
use crate::{Checksum, Keyring};

static GLOBAL: LazyLock<Arc<Sessions>> = LazyLock::new(Arc::default);

tokio::task_local! {
    static SCOPED: Arc<Sessions>;
}

/// Holds the latest session of the process, or of one scope.
#[derive(Default)]
pub(crate) struct Sessions(ArcSwapOption<Session>, Arc<Lasting>);

/// What stays the same from one session of a scope to the next.
#[derive(Default)]
pub(crate) struct Lasting {
    /// Whether the process has other keyrings, for other databases.
    is_one_of_several: AtomicBool,
    pub loaded: Loaded,
    pub(super) secrets: ArcSwapOption<Arc<dyn OwnerSecrets>>,
    /// By registry index: the values that managed keys have encrypted since the counts were last taken.
    writes: OnceLock<Vec<AtomicU64>>,
}

/// Fetches keys that the database has and the session lacks. Each method may block its thread.
pub(crate) trait KeyFetcher: Send + Sync {
    /// For a write or a lookup, if the process has not looked at the keys for a while.
    fn fetch_if_stale(&self);

    /// For a read that has met an unknown key.
    fn fetch(&self);
}

/// What a session knows of its databases.
#[derive(Clone)]
pub(crate) struct Databases {
    pub permit: KeyPermit,
    /// By registry index.
    pub rules: Vec<ColumnRules>,
    /// Their kind, if they are all of one.
    pub backend: Option<DbBackend>,
    /// Whether one of them uses a key that the keyring lacks.
    pub needs_other_key: bool,
    /// Every key that they have a record of, retired ones too.
    pub recorded_keys: Vec<Checksum>,
    /// The columns of their catalogs that this program has no field for.
    pub undeclared: Vec<Protected>,
    /// The fields' tables, as they were last described.
    pub layouts: Arc<BTreeMap<TableName, Layout>>,
    /// What `Init::allow` has accepted.
    pub allowed: Vec<String>,
    /// Whether the lease is renewed too seldom for a new instance to wait for that.
    pub learns_slowly: bool,
    /// Every write and lookup sets it. It wakes the leases that are not renewed while the process is
    /// idle.
    pub in_use: Vec<Arc<AtomicBool>>,
    /// Only managed keys have one.
    pub fetcher: Option<Weak<dyn KeyFetcher>>,
    /// Whether a managed database no longer stores the write key as it did.
    pub has_lost_write_key: bool,
    /// That of the latest start which has one.
    pub on_read: Option<ReadObserver>,
}

/// What one read or write needs. It never changes; a new one replaces it.
pub(crate) struct Session {
    keys: Arc<Keys>,
    /// A statement may refer to the state tables only if there are any.
    pub databases: Option<Databases>,
    pub lasting: Arc<Lasting>,
    /// It changes when the list of encrypted columns does.
    pub fingerprint: u64,
}

struct Keys {
    ring: Keyring,
    /// By registry index, derived on first use.
    ciphers: Vec<OnceLock<Arc<ColumnCipher>>>,
}

/// Whether the write key may be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum KeyPermit {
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
#[derive(Clone, Debug, Default)]
pub(crate) struct ColumnRules {
    /// A longer stored value cannot be written at all.
    pub refuse_over: Option<u64>,
    /// A longer stored value might be cut short, so the statement has to check.
    pub check_over: Option<u64>,
    /// Whether the column's type could not hold the field when it was last looked at.
    pub unfit: bool,
    /// Whether its character set is known to spell ASCII in the same bytes, which UTF-16 does not.
    pub is_narrow: bool,
    pub label: LabelCheck,
    pub pinned: bool,
    /// Whether the pin is the keyring's only key, so that it cannot move while the lease lasts.
    pub pin_is_fixed: bool,
    pub pin_is_plaintext: bool,
    pub blocked: bool,
    pub pending: bool,
    /// Whether values are written as searchable for other instances, though the field is not.
    pub searchable_for_others: bool,
    /// The padding that is written for other instances, in place of the field's.
    pub written_padding: Option<Padding>,
    /// The paddings that the catalog knows values to have. It is empty if it lacks the column.
    pub paddings: BTreeSet<Padding>,
    /// Whether plaintext was seen in a searchable column whose field does not accept it.
    pub has_plaintext: bool,
}

/// Whether a column's values are under its field's label.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum LabelCheck {
    Passed,
    /// The column did not exist.
    #[default]
    Due,
    Failed,
}

impl Databases {
    /// For a process with several databases. A statement does not say which one it is for.
    pub fn and(self, other: Self) -> Self {
        Self {
            permit: self.permit.and(other.permit),
            rules: self.rules.into_iter().zip(other.rules).map(|(a, b)| a.and(b)).collect(),
            backend: self.backend.filter(|_| self.backend == other.backend),
            needs_other_key: self.needs_other_key || other.needs_other_key,
            recorded_keys: [self.recorded_keys, other.recorded_keys].concat(),
            undeclared: [self.undeclared, other.undeclared].concat(),
            layouts: Arc::new(
                other
                    .layouts
                    .iter()
                    .chain(&*self.layouts)
                    .map(|(name, layout)| (name.clone(), layout.clone()))
                    .collect(),
            ),
            allowed: [self.allowed, other.allowed].concat(),
            learns_slowly: self.learns_slowly || other.learns_slowly,
            in_use: [self.in_use, other.in_use].concat(),
            fetcher: self.fetcher.or(other.fetcher),
            has_lost_write_key: self.has_lost_write_key || other.has_lost_write_key,
            on_read: other.on_read.or(self.on_read),
        }
    }

    pub fn assertions(&self) -> &'static dyn Assertions {
        database::assertions(self.backend)
    }
}

impl ColumnRules {
    fn and(self, other: Self) -> Self {
        let least = |a: Option<u64>, b| a.into_iter().chain(b).min();
        Self {
            refuse_over: least(self.refuse_over, other.refuse_over),
            check_over: least(self.check_over, other.check_over),
            unfit: self.unfit || other.unfit,
            is_narrow: self.is_narrow && other.is_narrow,
            label: self.label.max(other.label),
            pinned: self.pinned || other.pinned,
            pin_is_fixed: self.pin_is_fixed && other.pin_is_fixed,
            pin_is_plaintext: self.pin_is_plaintext || other.pin_is_plaintext,
            blocked: self.blocked || other.blocked,
            pending: self.pending || other.pending,
            searchable_for_others: self.searchable_for_others || other.searchable_for_others,
            written_padding: self.written_padding.or(other.written_padding),
            paddings: &self.paddings | &other.paddings,
            has_plaintext: self.has_plaintext || other.has_plaintext,
        }
    }
}

impl KeyPermit {
    /// By the wall clock, because a monotonic one stands still while a machine is suspended.
    pub fn is_leased_now(self) -> bool {
        matches!(self, Self::Leased { from, until } if (from..until).contains(&SystemTime::now()))
    }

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
    pub fn checksums(&self) -> Vec<Checksum> {
        self.keys.ring.checksums()
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keys.ring
    }

    /// Whether `bytes` are a whole value under a key that the keyring or a database has had.
    pub fn is_ciphertext(&self, bytes: &[u8]) -> bool {
        Header::of_whole(bytes).is_some_and(|Header { checksum, .. }| {
            self.keys.ring.find(checksum).is_some()
                || self
                    .databases
                    .as_ref()
                    .is_some_and(|known| known.recorded_keys.contains(&checksum))
        })
    }

    pub fn allows(&self, name: &str) -> bool {
        self.databases.as_ref().is_some_and(|known| known.allowed.iter().any(|own| own == name))
    }

    /// Whether a statement has to make sure of its database, since it may be sent to another's.
    pub fn may_go_astray(&self) -> bool {
        self.lasting.is_one_of_several.load(Ordering::Relaxed) && !self.allows("other-databases")
    }

    #[inline]
    pub fn with_cipher<R>(&self, field: &Field, use_it: impl FnOnce(&ColumnCipher) -> R) -> R {
        let derive = || Arc::new(ColumnCipher::new(&self.keys.ring, field.label()));
        let unregistered = OnceLock::new();
        let cached = field.index().and_then(|index| self.keys.ciphers.get(index));
        use_it(cached.unwrap_or(&unregistered).get_or_init(derive))
    }

    pub fn rules(&self, field: &Field) -> &ColumnRules {
        static NONE: LazyLock<ColumnRules> = LazyLock::new(ColumnRules::default);
        let known = self.databases.as_ref().zip(field.index());
        known.and_then(|(databases, index)| databases.rules.get(index)).unwrap_or_else(|| &NONE)
    }

    pub fn backend(&self) -> Option<DbBackend> {
        self.databases.as_ref()?.backend
    }

    pub fn count_write(&self, field: &Field) {
        if self.databases.as_ref().is_some_and(|known| known.fetcher.is_some()) {
            let zeros = || registry::fields().iter().map(|_| AtomicU64::new(0)).collect();
            if let Some(count) =
                field.index().and_then(|at| self.lasting.writes.get_or_init(zeros).get(at))
            {
                count.fetch_add(1, Ordering::Relaxed);
            }
        }
    }

    /// Says that the process is not idle.
    fn note_use(&self) {
        for flag in self.databases.iter().flat_map(|databases| &databases.in_use) {
            flag.store(true, Ordering::Relaxed);
        }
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

    pub fn secrets(&self) -> Option<Arc<dyn OwnerSecrets>> {
        self.1.secrets.load().as_deref().cloned()
    }

    pub fn set_secrets(&self, secrets: Option<Arc<dyn OwnerSecrets>>) {
        self.1.secrets.store(secrets.map(Arc::new));
    }

    /// From now on, each write and lookup checks which database it has reached.
    pub fn become_one_of_several(&self) {
        self.1.is_one_of_several.store(true, Ordering::Relaxed);
    }

    /// How many values of each field were written since the last call.
    pub fn take_writes(&self) -> impl Iterator<Item = (&'static Field, u64)> {
        let counts = self.1.writes.get().into_iter().flatten();
        registry::fields().iter().copied().zip(counts.map(|count| count.swap(0, Ordering::Relaxed)))
    }

    /// Ends the session, and drops its keys and secrets.
    pub fn clear(&self) {
        self.set_secrets(None);
        self.0.store(None);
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
        let fingerprint =
            protection::fingerprint(databases.as_ref().map_or(&[], |known| &known.undeclared));
        self.0.store(Some(Arc::new(Session {
            keys,
            databases,
            lasting: self.1.clone(),
            fingerprint,
        })));
    }
}

fn load() -> Guard<Option<Arc<Session>>> {
    SCOPED.try_with(|scoped| scoped.0.load()).unwrap_or_else(|_| GLOBAL.0.load())
}

/// Calls `use_it` with the session in force, if keys are installed. It takes no lock.
pub(super) fn with<R>(use_it: impl FnOnce(Option<&Session>) -> R) -> R {
    use_it(load().as_deref())
}

/// As [`with`], for a write or a lookup. Without a lease, no rotation waits for this process. So it
/// first makes sure that its managed keys are current.
pub(super) fn for_statement<R>(use_it: impl FnOnce(Option<&Session>) -> R) -> R {
    let mut session = load();
    session.as_deref().inspect(|session| session.note_use());
    let known = session.as_deref().and_then(|session| session.databases.as_ref());
    let unleased = known.filter(|known| known.fetcher.is_some() && !known.permit.is_leased_now());
    if let Some(fetcher) = unleased.and_then(|known| known.fetcher.as_ref()?.upgrade()) {
        fetcher.fetch_if_stale();
        session = load();
    }
    use_it(session.as_deref())
}

/// As [`with`], for reading a value of `key`. It first fetches a managed key that is new.
#[inline]
pub(super) fn for_value<R>(key: Option<Checksum>, use_it: impl FnOnce(Option<&Session>) -> R) -> R {
    let mut session = load();
    let fetcher = session.as_deref().zip(key).and_then(|(session, key)| {
        let fetcher = session.databases.as_ref()?.fetcher.as_ref()?;
        session.keyring().find(key).is_none().then(|| fetcher.upgrade())?
    });
    if let Some(fetcher) = fetcher {
        fetcher.fetch();
        session = load();
    }
    use_it(session.as_deref())
}
