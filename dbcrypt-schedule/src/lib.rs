//! Keys for signing and encrypting short-lived tokens, rotated on a schedule across many servers.
//!
//! # Rules
//!
//! A *pass* runs at start and every ten minutes, on any number of servers. It is one transaction, under
//! a lock, and audits each key that it creates or wipes. It leaves other features' rows alone.
//!
//! - A key expires at `starts_at` plus the key duration as configured now: 30 days by default, and more
//!   than an hour. An expired key signs on until its successor starts.
//! - Within an hour of expiry it gets a successor, which starts at that expiry and no sooner than 30
//!   minutes from now. Its own `deletes_at` becomes that start, plus the token lifetime, plus an hour.
//! - A key verifies while it has a secret and `deletes_at` is NULL or ahead. Of those that have also
//!   started, the highest sequence signs.
//! - At `deletes_at` the secret is set to NULL. The row stays, so no sequence is reused.
//! - A feature with no key that can sign gets one that starts now.
//!
//! A pass also decrypts each secret. One that does not open is logged and listed in the report, and
//! `schedule run --once` exits with 1. Its feature's tokens fail until you restore or revoke that key.
//!
//! # Tokens
//!
//! A signed token is a standard JWT. dbcrypt brings no JWT library, so yours is unaffected. `kid` is the
//! key's sequence. The algorithm is HS256, unless the feature names another, and no other is accepted.
//! `exp` is required, and capped at the feature's lifetime when signing and when verifying. A
//! `dbcrypt_feature` claim and separate secrets keep features apart.
//!
//! A key that [`Schedule::import`] brings in before the first pass becomes sequence 1, on which tokens with
//! no `kid` are tried.
//!
//! # The cache
//!
//! A `KeyCache` fetches when it is used after its interval (a minute by default), and on an unknown `kid`:
//! one fetch at a time, and at most one a second. After a failed fetch it keeps serving. If it has no keys
//! yet, or lacks the newest, verifying fails with `Error::Fetch`; answer that as an outage, not as a bad
//! token. Spawn `keep_fresh` to fetch in the background instead.

// The entity's generated code names this crate's dependency as applications do.
extern crate dbcrypt_core as dbcrypt;

mod cache;
mod error;
mod feature;
mod jwt;
mod key;
mod rules;
mod schedule;
mod table;
mod tokens;

pub use cache::{KeyCache, Source};
pub use error::Error;
pub use feature::{Algorithm, Clock, Feature};
pub use key::{KeyInfo, ScheduledKey};
pub use schedule::{PassReport, Schedule};
pub use table::{CreateCryptoKeys, list};
