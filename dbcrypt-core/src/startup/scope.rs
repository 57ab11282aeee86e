//! The databases that a process, or one scope in it, has started on.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock};

use super::following::Follower;
use super::{Enrollment, erasure};
use crate::field::session::{Databases, Sessions};
use crate::{Error, Keyring, RootKey};

static GLOBAL: LazyLock<Arc<Scope>> =
    LazyLock::new(|| Arc::new(Scope { sessions: Sessions::global(), ..Scope::default() }));

tokio::task_local! {
    static SCOPED: Arc<Scope>;
}

/// The process, or a future with keys of its own.
#[derive(Default)]
pub(crate) struct Scope {
    pub(super) sessions: Arc<Sessions>,
    enrollments: Mutex<Vec<Arc<Enrollment>>>,
    /// Held while keys or enrollments change.
    pub gate: tokio::sync::Mutex<()>,
    process: OnceLock<String>,
}

impl Scope {
    pub fn current() -> Arc<Self> {
        SCOPED.try_with(Arc::clone).unwrap_or_else(|_| GLOBAL.clone())
    }

    pub fn enter<F: Future>(self: Arc<Self>, future: F) -> impl Future<Output = F::Output> {
        self.sessions.clone().scope(SCOPED.scope(self, future))
    }

    /// Notes that the process has a further keyring, so that a statement may reach the wrong database.
    pub fn make_room_for(new: &Self) {
        [new, &GLOBAL, &Self::current()]
            .iter()
            .for_each(|scope| scope.sessions.become_one_of_several());
    }

    /// Names this scope in the leases.
    pub fn process(&self) -> Result<&str, Error> {
        let fresh = crate::keys::unique_id()?;
        Ok(self.process.get_or_init(|| fresh))
    }

    pub fn keyring(&self) -> Option<Keyring> {
        self.sessions.keyring()
    }

    pub fn enrollments(&self) -> Vec<Arc<Enrollment>> {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Arc<Enrollment>>> {
        super::lock(&self.enrollments)
    }

    /// Removes the keys, and returns the enrollments that had them.
    pub fn clear(&self) -> Vec<Arc<Enrollment>> {
        let mut enrollments = self.lock();
        self.sessions.clear();
        std::mem::take(&mut enrollments)
    }

    /// Changes the keys, if given, and the enrollments, and publishes the result as one session.
    pub fn publish<R>(
        &self,
        keyring: Option<Keyring>,
        change: impl FnOnce(&mut Vec<Arc<Enrollment>>) -> R,
    ) -> R {
        let mut enrollments = self.lock();
        let result = change(&mut enrollments);
        let databases = enrollments.iter().map(|enrollment| enrollment.knowledge());
        self.sessions.publish(keyring, databases.reduce(Databases::and));
        result
    }

    /// Installs the follower's keys if they have changed, unless a later start has replaced it.
    pub(super) fn publish_keys_of(&self, follower: &Arc<Follower>) {
        let (enrollments, keyring) = (self.lock(), follower.keyring());
        let follows =
            |own: &Arc<Enrollment>| own.follower().is_some_and(|own| Arc::ptr_eq(own, follower));
        if enrollments.iter().any(follows)
            && self.keyring().is_some_and(|installed| installed.checksums() != keyring.checksums())
        {
            enrollments.iter().for_each(|enrollment| enrollment.forget_earlier_keys());
            let databases = enrollments.iter().map(|enrollment| enrollment.knowledge());
            self.sessions.publish(Some(keyring), databases.reduce(Databases::and));
        }
    }
}

/// The root key, if the keys in force are managed.
pub fn root_key() -> Option<RootKey> {
    Scope::current().enrollments().iter().find_map(|own| Some(own.follower()?.root()))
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
/// `init` inside the future stays inside it too. Spawned tasks do not inherit the
/// scope; wrap them in [`inherit`]. The scope has an erasure store in memory or, inside another
/// scope, shares that one's.
pub async fn with_keys<F: Future>(keyring: Keyring, future: F) -> F::Output {
    let scope = Arc::new(Scope::default());
    scope.publish(Some(keyring), |_| ());
    let shared = SCOPED.try_with(|outer| outer.sessions.secrets()).ok().flatten();
    scope.sessions.set_secrets(shared.or_else(|| erasure::provider().map(|own| (own.in_memory)())));
    let scoped = async {
        let output = Box::pin(future).await;
        crate::shutdown().await;
        output
    };
    scope.enter(scoped).await
}

/// Carries the caller's keys into a future that is about to be spawned.
pub fn inherit<F: Future>(future: F) -> impl Future<Output = F::Output> {
    Scope::current().enter(future)
}
