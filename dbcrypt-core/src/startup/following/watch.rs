//! What a task that rotates by itself needs to know of its instance.

use std::sync::{Arc, Weak};
use std::time::Duration;

use sea_orm::DatabaseConnection;

use crate::startup::{Enrollment, lock};

/// A view of an instance with managed keys. It keeps neither its scope nor its pool alive.
pub struct KeyWatch(Weak<Enrollment>);

impl KeyWatch {
    pub(super) fn of(enrollment: &Arc<Enrollment>) -> Self {
        Self(Arc::downgrade(enrollment))
    }

    fn running(&self) -> Option<Arc<Enrollment>> {
        self.0.upgrade().filter(|enrollment| enrollment.is_running())
    }

    pub fn is_running(&self) -> bool {
        self.running().is_some()
    }

    /// What the start has accepted.
    pub fn allowed(&self) -> Vec<String> {
        self.running().map(|enrollment| enrollment.options.allowed.clone()).unwrap_or_default()
    }

    /// Whether a rotation is due or unfinished, as far as the instance has seen. It sends nothing.
    pub fn is_rotation_due(&self, age: Duration) -> bool {
        self.running().as_ref().and_then(|enrollment| enrollment.follower()).is_some_and(
            |follower| {
                let stored = &lock(&follower.held).stored;
                stored.is_mid_rotation()
                    || stored.is_due(age, chrono::Utc::now().timestamp_millis())
            },
        )
    }

    /// Runs `work` in the instance's scope, unless the instance has ended.
    pub async fn run<F: Future>(
        &self,
        work: impl FnOnce(DatabaseConnection) -> F,
    ) -> Option<F::Output> {
        let enrollment = self.running()?;
        let (scope, connection) = (enrollment.scope.upgrade()?, enrollment.connection().ok()?);
        Some(scope.enter(work(connection)).await)
    }
}
