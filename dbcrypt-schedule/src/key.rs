//! One scheduled key, with and without its secret.

use chrono::{DateTime, Utc};
use dbcrypt_core::Secret;
use serde::{Deserialize, Serialize};

/// A row of `crypto_keys`, without the secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its feature.
    pub feature: String,
    /// Its number within the feature, and the `kid` of its tokens.
    pub sequence: i32,
    /// When it may begin to sign.
    pub starts_at: DateTime<Utc>,
    /// When it stops verifying. `None` until it has a successor.
    pub deletes_at: Option<DateTime<Utc>>,
    /// Whether the secret is still there.
    pub has_secret: bool,
}

/// A key as a [`Source`](crate::Source) delivers it. Its serialized form contains the secret, so
/// send that only over an authenticated, encrypted channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduledKey {
    /// Its feature.
    pub feature: String,
    /// As [`KeyInfo::sequence`].
    pub sequence: i32,
    /// The HMAC key.
    pub secret: Secret<Vec<u8>>,
    /// As [`KeyInfo::starts_at`].
    pub starts_at: DateTime<Utc>,
    /// As [`KeyInfo::deletes_at`].
    pub deletes_at: Option<DateTime<Utc>>,
}

pub(crate) fn is_ahead(deletes_at: Option<DateTime<Utc>>, now: DateTime<Utc>) -> bool {
    deletes_at.is_none_or(|deletes_at| now < deletes_at)
}
