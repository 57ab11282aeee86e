//! Spotter.

use super::{Error, Format, Gcm, Opened, Source, hex_keys};

/// Spotter's format, with or without its `enc:v1:` prefix.
pub struct Spotter(Vec<Gcm>);

impl Spotter {
    /// Takes 64 hex digits.
    pub fn new(key: &str) -> Result<Self, Error> {
        Ok(Self(hex_keys("Spotter", key)?.iter().filter_map(|key| Gcm::new(&**key)).collect()))
    }
}

impl Format for Spotter {
    fn open(&self, source: &Source<'_>) -> Opened {
        if source.stored.is_empty() {
            return Opened::Plaintext;
        }
        let encoded = source.stored.strip_prefix(b"enc:v1:").unwrap_or(source.stored);
        self.0.iter().find_map(|key| key.open_base64(encoded)).into()
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
