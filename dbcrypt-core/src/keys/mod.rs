//! Keys, how they are spelled, and where they come from.

mod command;
mod error;
mod key;
mod keyring;
pub(crate) mod source;
pub(crate) mod text;

pub use error::{KeyError, KeyProblem};
pub use key::{Checksum, Key};
pub use keyring::Keyring;
pub(crate) use keyring::Unseal;
pub use source::KeySource;
