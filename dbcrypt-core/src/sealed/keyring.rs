//! Loads a keyring. Any of its entries may be sealed, so this needs the master key.

use std::path::Path;
use std::str::FromStr;

use zeroize::Zeroizing;

use super::MasterKey;
use crate::keys::source::{self, KEYS};
use crate::keys::{KeyError, KeySource, Keyring};

impl Keyring {
    /// Loads the keys from whichever of `DBCRYPT_KEYS`, `DBCRYPT_KEYS_FILE` and
    /// `DBCRYPT_KEYS_COMMAND` is set. `ENC(...)` entries are opened with the master key from the
    /// environment. Blocks while the command runs.
    pub fn from_env() -> Result<Self, KeyError> {
        Self::from_variable(KEYS)
    }

    pub(crate) fn from_variable(variable: &str) -> Result<Self, KeyError> {
        let (origin, text) = source::from_env(variable)?;
        Self::parse(&origin, &text, &mut MasterKey::lazily_from_env())
    }

    /// Does what [`from_env`](Self::from_env) does, on a thread that may block. Use it in a running
    /// application, whose other tasks would stand still for as long as a key command runs.
    pub async fn load() -> Result<Self, KeyError> {
        off_the_runtime(Self::from_env).await
    }

    /// Like [`from_env`](Self::from_env), with the master key at hand.
    pub fn from_env_with(master: &MasterKey) -> Result<Self, KeyError> {
        let (origin, text) = source::from_env(KEYS)?;
        Self::parse(&origin, &text, &mut |entry, origin| master.open_at(entry, origin))
    }

    /// Loads a key file: one key a line, commas between them, or a JSON or YAML list, with `#` comments.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, KeyError> {
        let origin = "the key file";
        let text = source::from_file(origin, path.as_ref(), KEYS)?;
        Self::parse(origin, &text, &mut MasterKey::lazily_from_env())
    }

    /// Loads the keys from a source of your own.
    pub async fn from_source(source: &dyn KeySource) -> Result<Self, KeyError> {
        let origin = "the key source";
        let text = source.fetch().await.map_err(|error| KeyError::failed(origin, error))?;
        // The master key may come from a command.
        let text = Zeroizing::new(text);
        off_the_runtime(move || Self::parse(origin, &text, &mut MasterKey::lazily_from_env())).await
    }
}

pub(crate) async fn off_the_runtime<T: Send + 'static>(
    load: impl FnOnce() -> Result<T, KeyError> + Send + 'static,
) -> Result<T, KeyError> {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) => runtime
            .spawn_blocking(load)
            .await
            .map_err(|error| KeyError::failed("loading the keys", error))?,
        Err(_) => load(),
    }
}

impl FromStr for Keyring {
    type Err = KeyError;

    /// Parses a list as `DBCRYPT_KEYS` spells it.
    fn from_str(text: &str) -> Result<Self, KeyError> {
        Self::parse("the key list", text, &mut MasterKey::lazily_from_env())
    }
}
