//! What an application declares, and the clock that it runs by.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};

use crate::Error;

const LONGEST: TimeDelta = TimeDelta::days(3650);

/// One kind of token, with keys of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feature {
    pub(crate) name: String,
    pub(crate) lifetime: TimeDelta,
    /// `None` for a feature that encrypts.
    pub(crate) algorithm: Option<Algorithm>,
}

/// The one JWT algorithm that a feature signs with and accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// HMAC-SHA-256, the default.
    Hs256,
    /// HMAC-SHA-384.
    Hs384,
    /// HMAC-SHA-512.
    Hs512,
}

/// A duration of whole seconds that is at least `shortest` and at most ten years.
pub(crate) fn bounded(duration: Duration, shortest: TimeDelta) -> Option<TimeDelta> {
    let seconds = TimeDelta::try_seconds(duration.as_secs().try_into().ok()?)?;
    (shortest..=LONGEST).contains(&seconds).then_some(seconds)
}

impl Feature {
    /// A feature whose tokens are JWTs.
    pub fn signing(name: &str, token_lifetime: Duration) -> Result<Self, Error> {
        Self::signing_with(name, token_lifetime, Algorithm::Hs256)
    }

    /// Like [`signing`](Self::signing), for tokens in flight that use another algorithm.
    pub fn signing_with(
        name: &str,
        token_lifetime: Duration,
        algorithm: Algorithm,
    ) -> Result<Self, Error> {
        Ok(Self { algorithm: Some(algorithm), ..Self::encrypting(name, token_lifetime)? })
    }

    /// A feature whose tokens are encrypted payloads.
    pub fn encrypting(name: &str, token_lifetime: Duration) -> Result<Self, Error> {
        // MySQL would take two names that differ only in case for one.
        let is_allowed =
            |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-.".contains(&byte);
        if !(1..=100).contains(&name.len()) || !name.bytes().all(is_allowed) {
            return Err(Error::Configuration(
                "a feature's name is 1 to 100 of a-z, 0-9, `_`, `-` and `.`".into(),
            ));
        }
        let lifetime = bounded(token_lifetime, TimeDelta::seconds(1)).ok_or_else(|| {
            Error::Configuration(format!(
                "the token lifetime of `{name}` must be between 1 second and 10 years"
            ))
        })?;
        Ok(Self { name: name.into(), lifetime, algorithm: None })
    }

    /// Its name in the table.
    pub fn name(&self) -> &str {
        &self.name
    }
}

/// The time that schedules and caches go by: the system's, unless a test supplies another.
#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> DateTime<Utc> + Send + Sync>);

impl Clock {
    /// A clock that asks `now`.
    pub fn new(now: impl Fn() -> DateTime<Utc> + Send + Sync + 'static) -> Self {
        Self(Arc::new(now))
    }

    pub(crate) fn now(&self) -> DateTime<Utc> {
        (self.0)()
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::new(Utc::now)
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Clock")
    }
}
