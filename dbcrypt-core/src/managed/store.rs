//! Where a root key is, and the one kind that is in this process.

use crate::Key;
use crate::cipher::format::{Kind, Storage};
use crate::cipher::{ColumnCipher, KeyCipher};

pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// A service that encrypts with a root key, which never leaves it.
///
/// Calls run on a Tokio runtime that is dbcrypt's own, and have 20 seconds. An error's text is shown
/// to the operator, so it must not contain what was passed in.
#[async_trait::async_trait]
pub trait RootKeyStore: Send + Sync {
    /// What messages call the key, such as its URI. It is stored in the database.
    fn name(&self) -> String;

    /// Encrypts and authenticates a few hundred bytes at most.
    async fn wrap(&self, secret: &[u8]) -> Result<Vec<u8>, StoreError>;

    /// Returns what [`wrap`](Self::wrap) was given, and fails on anything that it did not return.
    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, StoreError>;
}

/// It has no dot, so no column's default label can equal it.
const LABEL: &str = "dbcrypt managed key";

#[async_trait::async_trait]
impl RootKeyStore for Key {
    fn name(&self) -> String {
        self.checksum().to_string()
    }

    async fn wrap(&self, secret: &[u8]) -> Result<Vec<u8>, StoreError> {
        let sealed = KeyCipher::new(self, LABEL).seal(Kind::Random, Storage::Binary, secret);
        Ok(sealed.map_err(|_| crate::KeyError::Random)?)
    }

    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, StoreError> {
        let opened = ColumnCipher::new(&self.clone().into(), LABEL).open(wrapped);
        Ok(opened.map_err(|_| "it is the wrong root key, or the row was altered")?)
    }
}
