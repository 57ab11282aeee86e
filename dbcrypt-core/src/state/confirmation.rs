//! A column's options, as the holder of a key has vouched for them.
//!
//! Anyone who can write to the database can edit the catalog, and the command has no other source
//! for a column's label, owner and padding. So it compares the catalog with these.

use serde::{Deserialize, Serialize};

use super::Options;
use crate::cipher::Authenticator;
use crate::{Checksum, ColumnName, Key, Keyring};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Confirmation {
    /// As JSON text, so that no release changes the bytes that the tag covers.
    options: String,
    key: Checksum,
    tag: String,
}

fn authenticator(key: &Key, column: &ColumnName, options: &str) -> Authenticator {
    Authenticator::new(key, &format!("options {column}"), options)
}

impl Confirmation {
    /// Confirms `options` under the first key. It keeps what a later release has added to `earlier`.
    pub fn new(
        keyring: &Keyring,
        column: &ColumnName,
        options: &Options,
        earlier: Option<&Self>,
    ) -> Self {
        let Options { requires, rest, .. } =
            earlier.and_then(|earlier| earlier.open(keyring, column)).unwrap_or_default();
        let options = serde_json::to_string(&Options { requires, rest, ..options.clone() })
            .unwrap_or_default();
        let key = keyring.first();
        Self { tag: authenticator(key, column, &options).tag(), options, key: key.checksum() }
    }

    /// The options, if one of these keys has confirmed them for this column.
    pub fn open(&self, keyring: &Keyring, column: &ColumnName) -> Option<Options> {
        let is_authentic =
            authenticator(keyring.find(self.key)?, column, &self.options).accepts(&self.tag);
        serde_json::from_str(&self.options).ok().filter(|_| is_authentic)
    }

    /// The options that the column needs and this release lacks. Reading them takes no key.
    pub fn unknown_requirements(&self) -> Vec<String> {
        let options: serde_json::Value = serde_json::from_str(&self.options).unwrap_or_default();
        serde_json::from_value(options["requires"].clone()).unwrap_or_default()
    }
}
