//! The store of a test. It belongs to one scope, and the database records nothing of it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use dbcrypt_core::Cause;
use dbcrypt_core::cipher::inner::{OwnerSecret, SecretName};
use dbcrypt_core::startup::erasure::OwnerSecrets;

use crate::{Purpose, State, States};

#[derive(Default)]
pub(crate) struct Memory(Mutex<States>);

impl Memory {
    pub fn states(&self) -> MutexGuard<'_, States> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn state(&self, name: SecretName, purpose: Purpose) -> Option<State> {
        let mut states = self.states();
        if purpose == Purpose::Writing && !states.contains_key(&name) {
            states.insert(name, State::Live(OwnerSecret::generate()?));
        }
        states.get(&name).cloned()
    }
}

impl OwnerSecrets for Memory {
    fn for_reading(&self, name: SecretName) -> Result<OwnerSecret, Cause> {
        State::secret(self.state(name, Purpose::Reading))
    }

    fn for_writing(&self, name: SecretName) -> Result<OwnerSecret, Cause> {
        State::secret(self.state(name, Purpose::Writing))
    }

    fn for_new_scope(&self) -> Option<Arc<dyn OwnerSecrets>> {
        Some(Arc::new(Self::default()))
    }
}
