//! The key of one file, as a field of an entity.
//!
//! It is an X25519 key, since the `age` of most distributions cannot read the post-quantum ones. Its public half
//! is never stored.

use std::fmt;

use age::secrecy::ExposeSecret;
use age::x25519::Identity;
use dbcrypt_core::Encryptable;
use sea_orm::sea_query::{ArrayType, Nullable, ValueType, ValueTypeErr};
use sea_orm::{ActiveValue, ColumnType, IntoActiveValue, Value};

/// A random key for one file. Store it in the file's row, as an `#[encrypted]` field.
///
/// An entity cannot have it as a plain field, serde cannot serialize it, and `Debug` is redacted.
#[derive(Clone)]
pub struct FileKey(pub(crate) Identity);

impl FileKey {
    /// Makes a key from the operating system's random number generator.
    #[expect(deprecated, reason = "its public half is never stored, so there is none to attack")]
    pub fn generate() -> Self {
        Self(Identity::generate())
    }

    /// Spells the key as `AGE-SECRET-KEY-1...`, which `age --decrypt --identity` takes in a file.
    pub fn expose_identity(&self) -> String {
        self.0.to_string().expose_secret().into()
    }

    fn parse(text: &str) -> Option<Self> {
        text.parse().ok().map(Self)
    }
}

impl fmt::Debug for FileKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}

impl PartialEq for FileKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_public() == other.0.to_public()
    }
}

impl Eq for FileKey {}

impl Encryptable for FileKey {
    const SEARCHABLE: bool = false;

    fn into_plaintext(self) -> Option<Vec<u8>> {
        Some(self.expose_identity().into())
    }

    fn from_plaintext(plaintext: Vec<u8>) -> Option<Self> {
        Self::parse(str::from_utf8(&plaintext).ok()?)
    }
}

impl From<FileKey> for Value {
    fn from(key: FileKey) -> Self {
        key.expose_identity().into()
    }
}

impl IntoActiveValue<Self> for FileKey {
    fn into_active_value(self) -> ActiveValue<Self> {
        ActiveValue::Set(self)
    }
}

impl Nullable for FileKey {
    fn null() -> Value {
        String::null()
    }
}

impl ValueType for FileKey {
    fn try_from(value: Value) -> Result<Self, ValueTypeErr> {
        Self::parse(&<String as ValueType>::try_from(value)?).ok_or(ValueTypeErr)
    }

    fn type_name() -> String {
        "FileKey".into()
    }

    fn array_type() -> ArrayType {
        ArrayType::String
    }

    fn column_type() -> ColumnType {
        String::column_type()
    }
}
