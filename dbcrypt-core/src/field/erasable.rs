//! Puts the inner layer on an erasable value, and takes it off. `dbcrypt-erasure` has the secrets.

use std::any::Any;
use std::sync::Arc;

use super::Field;
use super::session::Session;
use crate::cipher::envelope::Contents;
use crate::cipher::inner::{InnerLayer, OwnerSecret, SecretName};
use crate::{Cause, StatementError};

/// The owners' secrets of one database. Each method may block its thread.
pub trait OwnerSecrets: Any + Send + Sync {
    /// The secret, or why there is none.
    fn for_reading(&self, name: SecretName) -> Result<OwnerSecret, Cause>;

    /// It makes the secret of an owner who has never had one.
    fn for_writing(&self, name: SecretName) -> Result<OwnerSecret, Cause>;

    /// What a scope that is opened inside this one starts with.
    fn for_new_scope(&self) -> Option<Arc<dyn OwnerSecrets>>;
}

impl Session {
    fn secret(
        &self,
        get: impl FnOnce(&dyn OwnerSecrets) -> Result<OwnerSecret, Cause>,
    ) -> Result<OwnerSecret, Cause> {
        get(&***self.lasting.secrets.load().as_ref().ok_or(Cause::NoErasureStore)?)
    }
}

impl Field {
    /// The kind of owner that its values can be erased with.
    #[doc(hidden)]
    pub fn erasable(&self) -> Option<&'static str> {
        self.spec.erasable
    }

    /// Encrypts `value` in place under its owner's secret, if the field is erasable.
    pub(super) fn add_inner_layer(
        &self,
        session: &Session,
        owner: Option<&[u8]>,
        value: &mut [u8],
    ) -> Result<Option<InnerLayer>, StatementError> {
        let kind = self.spec.erasable.filter(|_| !self.spec.write_plaintext);
        let Some(name) = kind.zip(owner).map(|(kind, owner)| SecretName::of(kind, owner)) else {
            return Ok(None);
        };
        let secret =
            session.secret(|secrets| secrets.for_writing(name)).map_err(|cause| match cause {
                Cause::Erased => StatementError::Erased,
                Cause::SecretMissing => StatementError::SecretMissing,
                Cause::NoErasureStore => StatementError::NoErasureStore,
                Cause::ErasureStoreOutdated => StatementError::ErasureStoreOutdated,
                _ => StatementError::ErasureStoreUnreachable,
            })?;
        secret.seal(name, value).map(Some).ok_or(StatementError::NoRandomness)
    }

    /// Leaves the plaintext. A field that is not erasable reads erasable values too, so that a column can change online.
    pub(super) fn take_inner_layer(
        &self,
        session: &Session,
        contents: &mut Contents,
    ) -> Result<(), Cause> {
        let is_tolerant = self.spec.accept_unbound || self.spec.write_plaintext;
        match &contents.inner {
            None if self.spec.erasable.is_some() && !is_tolerant => return Err(Cause::NotErasable),
            None => {}
            Some(layer) => session
                .secret(|secrets| secrets.for_reading(layer.name))?
                .open(layer, &mut contents.value)
                .ok_or(Cause::SecretMissing)?,
        }
        Ok(())
    }
}
