//! The options that operations share.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use std::time::Duration;

use dbcrypt_core::{ColumnName, ErasureStore, Keyring, RootKey};

use crate::{Error, ObstacleReport, Progress};

type Observer = Arc<dyn Fn(&Progress<'_>) + Send + Sync>;

/// The names of the obstacles that the operator accepts.
#[derive(Clone, Default, serde::Serialize)]
pub(crate) struct Allowed(pub Vec<String>);

impl Allowed {
    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|allowed| allowed.eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// The migration's name. It goes into the audit trail.
    pub name: String,
    pub keys: Option<Keyring>,
    pub root_key: Option<RootKey>,
    pub erasure_store: Option<ErasureStore>,
    pub catalog_only: bool,
    /// Whether an instance runs it by itself.
    pub is_unattended: bool,
    pub batch_size: Option<u32>,
    pub rate_limit: Option<u32>,
    pub jobs: Option<u32>,
    pub dry_run: bool,
    /// Whether the dry run comes before a prompt, and so refuses whatever the real run would.
    pub is_prompt: bool,
    /// What its preview has warned of, if it had one.
    pub shown: Option<Vec<ObstacleReport>>,
    pub allowed: Allowed,
    /// Columns whose values of an old key are given up.
    pub ignored: Vec<String>,
    pub keep_for: Option<Duration>,
    pub observer: Option<Observer>,
    pub stop: Option<Arc<AtomicBool>>,
}

impl Settings {
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into(), ..Self::default() }
    }

    pub fn ignored(&self) -> Result<Vec<ColumnName>, Error> {
        Ok(self.ignored.iter().map(|name| name.parse()).collect::<Result<_, _>>()?)
    }

    pub fn allows(&self, name: &str) -> bool {
        self.allowed.has(name)
    }
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Settings")
            .field("name", &self.name)
            .field("keys", &self.keys)
            .finish_non_exhaustive()
    }
}
