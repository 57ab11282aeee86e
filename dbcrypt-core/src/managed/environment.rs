//! The variables that name a root key.

use std::env;

use super::{RootKey, StoreError};
use crate::keys::source::{self, KEYS};
use crate::sealed::off_the_runtime;
use crate::{KeyError, Keyring};

const ROOT: &str = "DBCRYPT_ROOT_KEY";
const NEW_ROOT: &str = "DBCRYPT_NEW_ROOT_KEY";

/// A kind of `DBCRYPT_ROOT_KEY_URI`. Each store's crate registers its own, so that this one depends on none.
pub struct Scheme {
    pub name: &'static str,
    /// Takes the whole URI. It must not use the network.
    pub open: fn(&str) -> Result<RootKey, StoreError>,
}

inventory::collect!(Scheme);

/// A variable's text, unless it is unset or blank.
pub fn text_of(variable: &str) -> Result<Option<String>, KeyError> {
    match env::var(variable) {
        Err(env::VarError::NotUnicode(_)) => Err(KeyError::failed(variable, "is not UTF-8")),
        value => Ok(value.ok().map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())),
    }
}

fn is_set(variable: &str) -> bool {
    source::is_set(variable) || !matches!(text_of(&format!("{variable}_URI")), Ok(None))
}

/// The keys of `DBCRYPT_KEYS`, or `None` if a root key stands in for them.
pub fn keyring_from_env() -> Result<Option<Keyring>, KeyError> {
    if is_set(ROOT) && !source::is_set(KEYS) { Ok(None) } else { Keyring::from_env().map(Some) }
}

fn from_variable(variable: &str) -> Result<RootKey, KeyError> {
    let origin = format!("{variable}_URI");
    let Some(uri) = text_of(&origin)? else {
        let keyring = Keyring::from_variable(variable)?;
        let others = keyring.keys().iter().skip(1).cloned().map(RootKey::from);
        return Ok(others.fold(keyring.first().clone().into(), RootKey::or));
    };
    if source::is_set(variable) {
        return Err(KeyError::TwoSources { first: variable.into(), second: origin });
    }
    // The value is not shown, since it may be a key in the wrong variable.
    let name = uri.split_once("://").map_or("", |(name, _)| name);
    match inventory::iter::<Scheme>().find(|scheme| scheme.name == name) {
        Some(scheme) => (scheme.open)(&uri).map_err(|error| KeyError::failed(&origin, error)),
        None if ["aws-kms", "hcvault"].contains(&name) => Err(KeyError::failed(
            &origin,
            format!("this program was built without dbcrypt's feature `{name}`"),
        )),
        None => Err(KeyError::failed(&origin, "must start with hcvault:// or aws-kms://")),
    }
}

impl RootKey {
    /// Loads it from `DBCRYPT_ROOT_KEY`, or that name with `_FILE`, `_COMMAND` or `_URI`. It is bound to
    /// `DBCRYPT_DEPLOYMENT`, and also accepts `DBCRYPT_NEW_ROOT_KEY` if that is set.
    pub async fn load() -> Result<Self, KeyError> {
        let load = || {
            Ok(from_variable(ROOT)?.deployment(text_of("DBCRYPT_DEPLOYMENT")?.unwrap_or_default()))
        };
        let root = off_the_runtime(load).await?;
        Ok(if is_set(NEW_ROOT) { root.or(Self::load_new().await?) } else { root })
    }

    /// The root key that a rewrap moves to.
    #[doc(hidden)]
    pub async fn load_new() -> Result<Self, KeyError> {
        off_the_runtime(|| {
            let name = text_of("DBCRYPT_NEW_DEPLOYMENT")?.or(text_of("DBCRYPT_DEPLOYMENT")?);
            Ok(from_variable(NEW_ROOT)?.deployment(name.unwrap_or_default()))
        })
        .await
    }

    #[doc(hidden)]
    pub fn is_configured() -> bool {
        is_set(ROOT)
    }

    /// Whether `DBCRYPT_KEYS` is the source of an application's keys, and not the root key.
    #[doc(hidden)]
    pub fn is_overridden() -> bool {
        source::is_set(KEYS)
    }

    /// The error for work that needs a root key, and has none.
    #[doc(hidden)]
    pub fn unset() -> KeyError {
        KeyError::Unset { variable: ROOT.into() }
    }
}
