//! Lockbox.

use hkdf::Hkdf;
use sha2::Sha384;
use zeroize::Zeroizing;

use super::{Error, Format, Gcm, Opened, Source, base64, hex_keys};

/// Lockbox's default cipher, in base64 or raw. Import before renaming the table or the column:
/// the key is derived from both names.
#[must_use]
pub struct Lockbox {
    master_keys: Vec<Zeroizing<[u8; 32]>>,
    padded: bool,
    value_type: Option<LockboxType>,
    associated_data: Vec<u8>,
}

/// A Lockbox `type:` whose plaintext differs from dbcrypt's canonical text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LockboxType {
    /// Eight big-endian bytes.
    Integer,
    /// Eight big-endian bytes.
    Float,
    /// `t` or `f`.
    Boolean,
}

impl Lockbox {
    /// Takes the master key as 64 hex digits, or several with commas between.
    pub fn new(master_key: &str) -> Result<Self, Error> {
        Ok(Self {
            master_keys: hex_keys("Lockbox", master_key)?,
            padded: false,
            value_type: None,
            associated_data: Vec::new(),
        })
    }

    /// For a field with `padding: true`.
    pub fn padded(mut self) -> Self {
        self.padded = true;
        self
    }

    /// For a field with this `type:`.
    pub fn value_type(mut self, value_type: LockboxType) -> Self {
        self.value_type = Some(value_type);
        self
    }

    /// For a field with `associated_data:` that is the same in every row.
    pub fn associated_data(mut self, data: impl Into<Vec<u8>>) -> Self {
        self.associated_data = data.into();
        self
    }

    fn decrypt(&self, source: &Source<'_>) -> Option<Vec<u8>> {
        let decoded = base64(source.stored);
        let mut plaintext = self.master_keys.iter().find_map(|master| {
            let mut key = Zeroizing::new([0; 32]);
            let derivation = Hkdf::<Sha384>::new(Some(source.table.as_bytes()), &**master);
            derivation
                .expand_multi_info(&[&[0xb4; 32], source.column.as_bytes()], &mut *key)
                .ok()?;
            let cipher = Gcm::new(&*key)?;
            // The tag tells whether the field had `encode: false`.
            decoded
                .as_deref()
                .into_iter()
                .chain([source.stored])
                .find_map(|body| cipher.open(body, &self.associated_data))
        })?;
        if self.padded {
            let marker = plaintext
                .iter()
                .rposition(|byte| *byte != 0)
                .filter(|at| plaintext[*at] == 0x80)?;
            plaintext.truncate(marker);
        }
        Some(match (self.value_type, &plaintext[..]) {
            (None, _) => plaintext,
            (Some(LockboxType::Integer), bytes) => {
                i64::from_be_bytes(bytes.try_into().ok()?).to_string().into()
            }
            (Some(LockboxType::Float), bytes) => {
                format!("{:?}", f64::from_be_bytes(bytes.try_into().ok()?)).into()
            }
            (Some(LockboxType::Boolean), b"t") => "1".into(),
            (Some(LockboxType::Boolean), b"f") => "0".into(),
            (Some(LockboxType::Boolean), _) => return None,
        })
    }
}

impl Format for Lockbox {
    fn open(&self, source: &Source<'_>) -> Opened {
        if source.stored.is_empty() { Opened::Plaintext } else { self.decrypt(source).into() }
    }

    fn is_authenticated(&self) -> bool {
        true
    }
}
