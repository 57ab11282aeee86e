//! Other tools' ciphertext: what a reader of it provides, and how it looks without its key.

#![cfg_attr(not(feature = "import"), allow(dead_code, reason = "only that feature has readers"))]

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE};
use dbcrypt_core::cipher::format::MAGIC;

/// Another tool's way of encrypting a column.
pub trait Format: Send + Sync {
    /// Decrypts one value that is not NULL.
    fn open(&self, source: &Source<'_>) -> Opened;

    /// Whether a wrong key always fails. If not, the import demands a known plaintext.
    fn is_authenticated(&self) -> bool;

    /// The name of another column of the row that `open` needs, such as a nonce.
    fn sibling(&self, _column: &str) -> Option<String> {
        None
    }
}

/// A stored value, and where it is.
#[non_exhaustive]
pub struct Source<'a> {
    /// The table, without its schema.
    pub table: &'a str,
    /// The column.
    pub column: &'a str,
    /// The value's bytes.
    pub stored: &'a [u8],
    /// The value of [`Format::sibling`], unless it is NULL.
    pub sibling: Option<&'a [u8]>,
}

impl<'a> Source<'a> {
    /// A value with no sibling, for trying a format outside a database.
    pub fn new(table: &'a str, column: &'a str, stored: &'a [u8]) -> Self {
        Self { table, column, stored, sibling: None }
    }
}

/// What a format makes of a value.
#[non_exhaustive]
pub enum Opened {
    /// It decrypted to this.
    Decrypted(Vec<u8>),
    /// The format itself marks it as not encrypted.
    Plaintext,
    /// It does not decrypt.
    Failed,
}

impl From<Option<Vec<u8>>> for Opened {
    fn from(plaintext: Option<Vec<u8>>) -> Self {
        plaintext.map_or(Self::Failed, Self::Decrypted)
    }
}

/// A nonce and a tag.
const SHORTEST_GCM_BODY: usize = 28;

/// How the values of the formats that mark them start. Coder's prefix is the same as our own.
pub(crate) const MARKS: [&[u8]; 4] = [b"enc:v1:", b"{\"p\":", b"gAAAAA", MAGIC];

/// The format, by its name for `--from`, whose marks a value has. Its start is enough.
pub(crate) fn marked_format(value: &[u8]) -> Option<&'static str> {
    let text = str::from_utf8(value).ok()?;
    let start = |text: &str| text.get(..text.len().min(40) / 4 * 4).unwrap_or_default().to_owned();
    let body = |prefix| {
        STANDARD
            .decode(start(text.strip_prefix(prefix)?))
            .ok()
            .filter(|body| body.len() >= SHORTEST_GCM_BODY)
    };
    let is_coder = |body: Vec<u8>| {
        body[..7].iter().all(u8::is_ascii_hexdigit) && body[7] == b'-' && !matches!(body[8], 1 | 2)
    };
    let has = |parts: &[&str]| parts.iter().all(|part| text.contains(part));
    match () {
        () if body("enc:v1:").is_some() => Some("spotter"),
        () if body("dbcrypt-").is_some_and(is_coder) => Some("coder-prefixed"),
        () if text.starts_with('{') && has(&["\"p\"", "\"h\"", "\"iv\"", "\"at\""]) => {
            Some("rails")
        }
        () if text.starts_with("gAAAAA")
            && text.len() >= 100
            && URL_SAFE.decode(start(text)).is_ok() =>
        {
            Some("fernet")
        }
        () => None,
    }
}

/// The length of the random bytes that a value spells in base64, if they could be a GCM body or
/// Jasypt's. Many tokens look the same.
pub(crate) fn bare_ciphertext_length(value: &[u8]) -> Option<usize> {
    let bytes = STANDARD.decode(value).ok()?;
    let is_long_enough =
        bytes.len() >= SHORTEST_GCM_BODY || bytes.len() >= 16 && bytes.len() % 8 == 0;
    (is_long_enough && str::from_utf8(&bytes).is_err() && !value.iter().all(u8::is_ascii_hexdigit))
        .then_some(bytes.len())
}
