//! The keys of a run: the configured ones and, on a managed database, those that the root key opens.

use std::sync::Arc;

use dbcrypt_core::managed::{Opener, keyring_from_env};
use dbcrypt_core::startup::scope;
use dbcrypt_core::state::stored_keys::{self, StoredKeys};
use dbcrypt_core::{Checksum, Key, Keyring, RootKey};

use super::{Run, Settings};
use crate::Error;
use crate::report::retrying;

/// What a managed database stores.
pub(crate) struct ManagedKeys {
    pub stored: StoredKeys,
    /// `None` without a root key. The rows are then not authenticated.
    pub opener: Option<Arc<Opener>>,
    /// The first of the keys that are configured beside the root key, or in its place.
    pub first_configured: Option<Checksum>,
}

/// The keys given, else the installed ones, else the environment's. It is `None` where a root key stands
/// in for them, and an error where nothing does.
fn configured(settings: &Settings) -> Result<Option<Keyring>, Error> {
    if settings.keys.is_some() || settings.root_key.is_some() || scope::root_key().is_some() {
        return Ok(settings.keys.clone());
    }
    Ok(scope::keyring().map_or_else(keyring_from_env, |installed| Ok(Some(installed)))?)
}

impl Run<'_> {
    /// The keys that do not come from the database.
    pub fn configured_keys(&self) -> Result<Option<Keyring>, Error> {
        match configured(self.settings) {
            Err(Error::Core(dbcrypt_core::Error::Key(error))) if error.is_unset() => Ok(None),
            keys => keys,
        }
    }

    /// The root key given, else the installed one, else the environment's, else none.
    pub async fn opener(&self) -> Result<Option<Arc<Opener>>, Error> {
        let load = async || {
            let root = match self.settings.root_key.clone().or_else(scope::root_key) {
                None if RootKey::is_configured() => Some(RootKey::load().await?),
                root => root,
            };
            Ok(root.map(|root| Arc::new(Opener::new(root))))
        };
        self.opener.get_or_try_init(load).await.cloned()
    }

    pub async fn required_opener(&self) -> Result<Arc<Opener>, Error> {
        Ok(self.opener().await?.ok_or_else(RootKey::unset)?)
    }

    pub async fn stored_keys(&self) -> Result<Option<StoredKeys>, Error> {
        retrying!(self.db, stored_keys::load(self.db))
    }

    /// With a root key, the managed keys that are in use come first, whatever is configured.
    pub async fn keys(&self) -> Result<(Option<Keyring>, Option<ManagedKeys>), Error> {
        let configured = self.configured_keys()?;
        let Some(stored) = self.stored_keys().await? else { return Ok((configured, None)) };
        let first_configured = configured.as_ref().map(|keyring| keyring.first().checksum());
        let managed = ManagedKeys { opener: self.opener().await?, first_configured, stored };
        let first = match &managed.opener {
            Some(opener) => Some(opener.keyring(&managed.stored, &managed.stored.in_use()).await?),
            None => configured.as_ref().map(|keyring| keyring.first().clone().into()),
        };
        // A rotation would retire a staged key that it holds.
        let staged = managed.stored.staged();
        let others = configured
            .iter()
            .flat_map(Keyring::keys)
            .filter(|key| !staged.contains(&key.checksum()));
        let keyring = first.map(|first| first.followed_by(others.cloned())).transpose()?;
        Ok((keyring, Some(managed)))
    }

    /// Why there are no keys, for an operation that needs some.
    pub async fn lack_of_keys(&self) -> Error {
        match (self.stored_keys().await, configured(self.settings)) {
            (Err(error), _) => error,
            (Ok(Some(_)), _) => RootKey::unset().into(),
            (_, Err(unset)) => unset,
            (Ok(None), Ok(_)) => dbcrypt_core::Error::setup(
                "a root key is set, and this database has no managed keys; set DBCRYPT_KEYS, or restore its state tables",
            )
            .into(),
        }
    }

    pub async fn required_keys(&self) -> Result<Keyring, Error> {
        match self.keys().await? {
            (Some(keyring), _) => Ok(keyring),
            (None, _) => Err(self.lack_of_keys().await),
        }
    }
}

impl ManagedKeys {
    /// The stored keys that are not in use, and that the root key opens. The others are returned as errors.
    pub async fn open_the_rest(&self) -> (Vec<Key>, Vec<(Checksum, String)>) {
        let (in_use, mut opened, mut failed) = (self.stored.in_use(), Vec::new(), Vec::new());
        let Some(opener) = &self.opener else { return (opened, failed) };
        for row in self.stored.rows.iter().filter(|row| !in_use.contains(&row.checksum)) {
            match opener.key(row).await {
                Ok(key) => opened.push(key),
                Err(error) => failed.push((row.checksum, error.to_string())),
            }
        }
        (opened, failed)
    }

    /// A new key, whose checksum no stored key has.
    pub fn generate(&self) -> Result<Key, Error> {
        loop {
            let key = Key::generate()?;
            if self.stored.find(key.checksum()).is_none() {
                return Ok(key);
            }
        }
    }
}
