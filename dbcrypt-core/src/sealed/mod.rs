//! Configuration values sealed as `ENC(...)` under a master key.

mod delivery;
mod keyring;
mod reseal;
#[cfg(unix)]
mod socket;

use std::env;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use zeroize::Zeroizing;

use crate::cipher::format::{Kind, MAGIC, Storage};
use crate::cipher::{Cause, ColumnCipher, SealError};
use crate::keys::{Checksum, Key, KeyError, Keyring, source};

pub use delivery::{Address, KeyListener, send_key};
pub(crate) use keyring::off_the_runtime;
pub use reseal::{Resealed, reseal_file};

const MASTER: &str = "DBCRYPT_MASTER_KEY";
/// It has no dot, so no column's default label can equal it.
const LABEL: &str = "dbcrypt sealed value";

/// The key that seals configuration. Like a keyring it may be a list: the first key seals.
#[derive(Clone, Debug)]
pub struct MasterKey(Keyring);

impl MasterKey {
    /// Loads it from `DBCRYPT_MASTER_KEY`, or that name with `_FILE` or `_COMMAND`.
    pub fn from_env() -> Result<Self, KeyError> {
        Self::from_variable(MASTER)
    }

    /// Loads it from another variable, or that name with `_FILE` or `_COMMAND`.
    pub fn from_variable(variable: &str) -> Result<Self, KeyError> {
        let (origin, text) = source::from_env(variable)?;
        Self::parse(&origin, &text)
    }

    fn parse(origin: &str, text: &str) -> Result<Self, KeyError> {
        let mut refuse =
            |_: &str, at: &str| Err(KeyError::failed(at, "a master key cannot be sealed"));
        Keyring::parse(origin, text, &mut refuse).map(Self)
    }

    /// Opens entries with the environment's master key, which is loaded on first need.
    pub(crate) fn lazily_from_env() -> impl FnMut(&str, &str) -> Result<Zeroizing<String>, KeyError>
    {
        let mut loaded: Option<Self> = None;
        move |sealed, origin| {
            let master = match loaded.take() {
                Some(master) => master,
                None => Self::from_env().map_err(|error| KeyError::Sealed {
                    origin: origin.into(),
                    reason: format!("needs the master key, but {error}"),
                })?,
            };
            loaded.insert(master).open_at(sealed, origin)
        }
    }

    /// The checksum of the key that seals.
    pub fn checksum(&self) -> Checksum {
        self.0.first().checksum()
    }

    /// Seals a value. The result needs no escaping in a URL or a configuration file.
    pub fn seal(&self, value: &str) -> Result<String, KeyError> {
        let cipher = ColumnCipher::new(&self.0, LABEL);
        match cipher.first().seal(Kind::Random, Storage::Binary, value.as_bytes()) {
            Ok(stored) => Ok(format!("ENC({})", URL_SAFE_NO_PAD.encode(&stored[MAGIC.len()..]))),
            Err(SealError::NoRandomness) => Err(KeyError::Random),
            Err(SealError::TooLarge) => Err(KeyError::failed("the value", "is over 64 MiB")),
        }
    }

    /// Opens one `ENC(...)` value.
    pub fn unseal(&self, sealed: &str) -> Result<String, KeyError> {
        self.open_at(sealed.trim(), "the input").map(|mut value| std::mem::take(&mut *value))
    }

    /// Opens a database URL that is sealed whole or whose password is. Any other comes back as is.
    pub fn unseal_url(&self, url: &str) -> Result<String, KeyError> {
        open_url(url, &mut |sealed, origin| self.open_at(sealed, origin))
    }

    pub(crate) fn open_at(
        &self,
        sealed: &str,
        origin: &str,
    ) -> Result<Zeroizing<String>, KeyError> {
        const DAMAGED: &str = "is damaged, or was not made by `dbcrypt seal`";
        let failed = |reason: String| KeyError::Sealed { origin: origin.into(), reason };
        let frame = sealed
            .strip_prefix("ENC(")
            .and_then(|rest| URL_SAFE_NO_PAD.decode(rest.strip_suffix(')')?).ok())
            .ok_or_else(|| failed(DAMAGED.into()))?;
        let opened = ColumnCipher::new(&self.0, LABEL).open(&[MAGIC, &frame].concat());
        let opened = opened.map_err(|error| match (error.cause, error.checksum) {
            (Cause::UnknownKey, Some(needed)) => failed(format!(
                "needs master key {needed}, and {} is the wrong key",
                self.checksum()
            )),
            _ => failed(DAMAGED.into()),
        })?;
        String::from_utf8(opened).map(Zeroizing::new).map_err(|_| failed(DAMAGED.into()))
    }
}

/// Reads `DATABASE_URL` and opens it, or its password, if sealed. The master key comes from the
/// environment, and is needed only then.
pub fn database_url() -> Result<String, KeyError> {
    let url =
        env::var("DATABASE_URL").map_err(|_| KeyError::failed("DATABASE_URL", "is not set"))?;
    unseal_url(&url)
}

/// Like [`database_url`], for a URL from elsewhere.
pub fn unseal_url(url: &str) -> Result<String, KeyError> {
    open_url(url, &mut MasterKey::lazily_from_env())
}

fn open_url(url: &str, unseal: &mut crate::keys::Unseal<'_>) -> Result<String, KeyError> {
    const ORIGIN: &str = "the database URL";
    let url = url.trim();
    if url.starts_with("ENC(") {
        return Ok(unseal(url, ORIGIN)?.trim().to_owned());
    }
    // The password stands before the `@`, or in a `password=` parameter.
    let start =
        [":ENC(", "password=ENC("].iter().find_map(|mark| Some(url.find(mark)? + mark.len() - 4));
    let Some(start) = start else { return Ok(url.to_owned()) };
    let end = url[start..].find(')').map_or(url.len(), |close| start + close + 1);
    let password = unseal(&url[start..end], ORIGIN)?;
    Ok(format!(
        "{}{}{}",
        &url[..start],
        utf8_percent_encode(&password, NON_ALPHANUMERIC),
        &url[end..]
    ))
}

impl From<Key> for MasterKey {
    fn from(key: Key) -> Self {
        Self(key.into())
    }
}

impl FromStr for MasterKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        Self::parse("the master key", text)
    }
}
