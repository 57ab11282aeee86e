//! Managed keys: the root key, and wrapping and opening the data keys that a database stores.
//!
//! It promises that a wrapping has been opened before it is stored, and that no first key is made
//! while the database has ciphertext.

pub mod background;
mod environment;
pub mod first;
mod opener;
mod root;
mod store;

pub use environment::{Scheme, keyring_from_env, text_of};
pub use opener::Opener;
pub use root::RootKey;
pub use store::{RootKeyStore, StoreError};
