//! Every label that values of this database are known to have had.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use dbcrypt_core::Keyring;
use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::format::Header;

/// All columns share it, and most operations never need its ciphers.
#[derive(Default)]
pub(crate) struct Labels {
    names: BTreeSet<String>,
    keyring: Option<Keyring>,
    ciphers: OnceLock<Vec<ColumnCipher>>,
}

impl Labels {
    pub fn new(names: BTreeSet<String>, keyring: Option<Keyring>) -> Self {
        Self { names, keyring, ciphers: OnceLock::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// Tries each label on a value, and returns the one that opens it.
    pub fn open(&self, stored: &[u8]) -> Option<(&str, Contents)> {
        let (keyring, _) = self.keyring.as_ref().zip(Header::parse(stored))?;
        let ciphers = self.ciphers.get_or_init(|| {
            self.names.iter().map(|label| ColumnCipher::new(keyring, label)).collect()
        });
        let mut all = self.names.iter().zip(ciphers);
        all.find_map(|(label, cipher)| Some((label.as_str(), cipher.open_whole(stored).ok()?)))
    }
}
