//! Password hashing that upgrades old hashes as users sign in, and hashing for API tokens.
//!
//! # Schemes
//!
//! There are two ordered lists. The first *encoder* hashes new passwords; if it fails, the next one
//! does. The *authenticators* are tried in turn. Set both by name, for example from configuration:
//! `Passwords::from_names("argon2id", "argon2id,bcrypt")`.
//!
//! | Name | Role | Form | Bounds on a stored hash's cost |
//! |---|---|---|---|
//! | `argon2id` | Both, and the default | PHC; 19,456 KiB, 2 passes, 1 lane | 1 GiB, 64 passes, 16 lanes, 4 GiB over all passes |
//! | `bcrypt` | Both | `$2b$`, cost 12; passwords up to 72 bytes | Cost 16 |
//! | `pbkdf2` | Authenticator | CloudStack's default, `base64(salt):base64(hash):rounds` | 2,000,000 rounds |
//! | `sha256salt` | Authenticator | CloudStack's `base64(salt):base64(digest)` | |
//! | `md5` | Authenticator | 32 hex digits | |
//! | `marked_plaintext` | Authenticator | `{plain}` and the password | |
//! | `plaintext` | Authenticator | The password itself | |
//!
//! If some passwords are stored as plain text, use `marked_plaintext`, and put `{plain}` before just those
//! with an `UPDATE`. No hash can then pass for a password.
//!
//! `plaintext` has to guess. It refuses any stored text that has a digest in it: 31 hex digits in a row, or
//! 22 characters of random-looking base64. A user whose password looks like that needs the mark, or a reset.
//! It cannot tell a very short hash, such as DES crypt, from a password.
//!
//! `Passwords::builder()` takes other costs, and an `Authenticator` of your own, such as LDAP. That one
//! is asked even when there is no stored hash, and a success through it returns no `rehash`.
//!
//! # Guarantees
//!
//! - Every failure is the one error, "invalid credentials". Comparisons take constant time.
//! - A refusal runs each listed slow scheme once, whether the user is unknown or has another scheme's
//!   hash. A stored hash whose cost differs from the configured one still takes its own time.
//! - A rehash never lowers Argon2's memory times passes, or bcrypt's cost. Between different schemes,
//!   the order of your encoders decides.
//! - bcrypt checks only 72 bytes, so a password of that length or more is never rehashed after it.
//! - Hashing runs off the async runtime, one hash per core at a time.
//! - A password has 1 to 1,024 bytes.

mod costly;
mod hash_shapes;
mod legacy;
mod passwords;
mod pbkdf2;
mod scheme;
pub mod token;

pub use costly::{Argon2id, Bcrypt};
pub use passwords::{Builder, MAX_PASSWORD_BYTES, Passwords, Verified};
pub use scheme::{Attempt, Authenticator, Encoder, Error, InvalidCredentials};
