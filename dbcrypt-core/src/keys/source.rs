//! Where a list of keys comes from: a variable, a file, a command, or the user's own source.
//!
//! Errors name the variable and never its value, which may be a key put in the wrong place.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use zeroize::Zeroizing;

use super::{KeyError, command, dotenv, text};

pub(crate) const KEYS: &str = "DBCRYPT_KEYS";
const FORMS: [&str; 3] = ["", "_FILE", "_COMMAND"];
const MAX_BYTES: usize = 1 << 20;

/// A source of keys that the environment variables do not cover, such as a KMS client.
#[async_trait::async_trait]
pub trait KeySource: Send + Sync {
    /// Returns the keys as `DBCRYPT_KEYS` spells them. An error's text is shown to the operator,
    /// so it must not contain a key.
    async fn fetch(&self) -> Result<String, Box<dyn std::error::Error + Send + Sync>>;
}

/// Whether `variable`, or its `_FILE` or `_COMMAND` form, is set and not empty.
pub(crate) fn is_set(variable: &str) -> bool {
    let has_value =
        |suffix| env::var_os(format!("{variable}{suffix}")).is_some_and(|value| !value.is_empty());
    FORMS.into_iter().any(has_value)
}

/// Reads `variable`, or its `_FILE` or `_COMMAND` form. Returns the form used and the text.
pub(crate) fn from_env(variable: &str) -> Result<(String, Zeroizing<String>), KeyError> {
    // Deployment templates often leave the unused forms set and empty.
    let (set, blank): (Vec<_>, Vec<_>) = FORMS
        .into_iter()
        .map(|suffix| (suffix, format!("{variable}{suffix}")))
        .filter_map(|(suffix, name)| Some((suffix, env::var_os(&name)?, name)))
        .partition(|(_, value, _)| !value.is_empty());
    let mut set = set.into_iter();
    let Some((suffix, value, name)) = set.next() else {
        return Err(match blank.into_iter().next() {
            Some((_, _, origin)) => KeyError::Empty { origin },
            None => KeyError::Unset { variable: variable.into() },
        });
    };
    if let Some((_, _, second)) = set.next() {
        return Err(KeyError::TwoSources { first: name, second });
    }
    let text = match suffix {
        "_FILE" => from_file(&name, Path::new(&value), variable)?,
        "_COMMAND" => decode(&name, &command::run(&name, &value)?, variable)?,
        _ => Zeroizing::new(
            value.into_string().map_err(|_| KeyError::failed(&name, "is not UTF-8"))?,
        ),
    };
    Ok((name, text))
}

pub(crate) fn from_file(
    origin: &str,
    path: &Path,
    variable: &str,
) -> Result<Zeroizing<String>, KeyError> {
    let unreadable = |error| KeyError::failed(origin, format!("cannot read the file: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    #[cfg(unix)]
    if file.metadata().is_ok_and(|meta| std::os::unix::fs::MetadataExt::mode(&meta) & 0o004 != 0) {
        tracing::warn!("{origin}: {} is world-readable; `chmod o-r` it", path.display());
    }
    decode(origin, &read_bounded(file).map_err(unreadable)?, variable)
}

pub(super) fn read_bounded(reader: impl Read) -> std::io::Result<Zeroizing<Vec<u8>>> {
    // Room for any real key list, so that growing leaves no copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(16 << 10));
    reader.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > MAX_BYTES {
        return Err(std::io::Error::other("more than 1 MiB, so not a list of keys"));
    }
    Ok(bytes)
}

/// Decodes a key list, or picks `variable` out of a `.env` file.
pub(crate) fn decode(
    origin: &str,
    bytes: &[u8],
    variable: &str,
) -> Result<Zeroizing<String>, KeyError> {
    let (encoding, bytes) =
        text::to_bytes(bytes).map_err(|cause| KeyError::failed(origin, cause))?;
    if encoding == text::Encoding::Bytes && bytes.contains(&0) {
        return Err(KeyError::failed(origin, "holds binary data; spell keys as base64 or hex"));
    }
    // Keys are ASCII, so bytes of a legacy code page can only matter in comments.
    let text = Zeroizing::new(String::from_utf8_lossy(&bytes).into_owned());
    let assigned = dotenv::assigned(origin, &text, variable)?;
    Ok(Zeroizing::new(assigned.unwrap_or(&text).to_owned()))
}
