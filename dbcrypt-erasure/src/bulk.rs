//! Fetches many owners' secrets at once, without blocking a thread.

use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::cipher::owner;
use dbcrypt_core::startup::erasure;
use dbcrypt_core::{Cause, Error, escape, registry};

use crate::Purpose;
use crate::instance::Instance;
use crate::link::{in_time, remotely};
use crate::start::as_kind;
use crate::store::BATCH;

/// Puts these owners' secrets into the cache, with one query for up to 5,000. It is optional: a read fetches a
/// secret that it lacks, one at a time, and blocks its thread meanwhile.
pub fn load(
    kind: &str,
    owners: impl IntoIterator<Item: ToString>,
) -> impl Future<Output = Result<(), Error>> + Send + 'static {
    fill(names(kind, owners), Purpose::Reading)
}

/// Like [`load`], before writing. It also makes the secrets of new owners, in one transaction for up to 5,000.
pub fn prepare(
    kind: &str,
    owners: impl IntoIterator<Item: ToString>,
) -> impl Future<Output = Result<(), Error>> + Send + 'static {
    fill(names(kind, owners), Purpose::Writing)
}

fn names(kind: &str, owners: impl IntoIterator<Item: ToString>) -> Result<Vec<SecretName>, Error> {
    if registry::fields().iter().all(|field| field.erasable() != Some(kind)) {
        return Err(Error::setup(format!("no field is `erasable = \"{}\"`", escape::line(kind))));
    }
    let owners = owners.into_iter().filter_map(|own| owner::of_text(own.to_string().as_bytes()));
    Ok(owners.map(|owner| SecretName::of(kind, &owner)).collect())
}

async fn fill(names: Result<Vec<SecretName>, Error>, purpose: Purpose) -> Result<(), Error> {
    let (mut names, secrets) = (names?, erasure::secrets());
    if secrets.is_none() {
        return Err(Error::setup(format!("cannot load a secret: {}", Cause::NoErasureStore)));
    }
    // A store in memory needs no cache.
    let Some(instance) = as_kind::<Instance>(secrets) else { return Ok(()) };
    names.sort_unstable();
    names.dedup();
    for batch in names.chunks(BATCH) {
        let is_lacking = |name: &SecretName| instance.cached(*name, purpose).is_none();
        let lacking: Vec<_> = batch.iter().copied().filter(is_lacking).collect();
        if !lacking.is_empty() {
            remotely!(&instance, own => in_time(own.fetch(&lacking, purpose)))?;
        }
    }
    Ok(())
}
