//! Keys, how they are spelled, and where they come from.

pub(crate) mod command;
pub(crate) mod dotenv;
mod error;
mod key;
mod keyring;
mod list;
mod script;
pub(crate) mod source;
pub(crate) mod text;

pub use error::{KeyError, KeyProblem};
pub use key::{Checksum, Key};
pub use keyring::Keyring;
pub(crate) use keyring::Unseal;
pub use source::KeySource;

/// A name that no other process will choose.
pub(crate) fn unique_id() -> Result<String, KeyError> {
    let mut bytes = [0; 12];
    getrandom::fill(&mut bytes).map_err(|_| KeyError::Random)?;
    Ok(hex::encode(bytes))
}
