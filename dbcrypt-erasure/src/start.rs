//! What `init` does about erasure.

use std::any::Any;
use std::sync::Arc;

use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::Db;
use dbcrypt_core::startup::erasure::{OwnerSecrets, Provider, Start, Started};
use dbcrypt_core::{ErasureStore, Error, registry, retrying, state};

use crate::instance::Instance;
use crate::link::{Link, OWN_DATABASE, in_time, remotely};
use crate::memory::Memory;
use crate::{Purpose, ledger};

/// What `Init::allow` calls a further database, in which the program uses no erasable field.
const WITHOUT_ERASURE: &str = "without-erasure";

inventory::submit! {
    Provider { in_memory: || Arc::new(Memory::default()), start: |start| boxed(open(start)) }
}

/// The secrets as what they are, if that is a `T`.
pub(crate) fn as_kind<T: OwnerSecrets>(secrets: Option<Arc<dyn OwnerSecrets>>) -> Option<Arc<T>> {
    (secrets? as Arc<dyn Any + Send + Sync>).downcast().ok()
}

async fn open(start: Start<'_>) -> Started {
    let Start { options, current, has_erasable_column, .. } = &start;
    let (db, allows) = (Db::from(start.db), |name| options.allowed.iter().any(|own| own == name));
    if allows(WITHOUT_ERASURE) {
        return Ok(start.current);
    }
    let declares_erasable = registry::fields().iter().any(|field| field.erasable().is_some());
    let is_test = as_kind::<Memory>(current.clone()).is_some();
    let settings = match &options.erasure {
        Some(settings) => Some(settings.clone()),
        // A test must not write, to a database that has a store, under secrets that end with the test.
        None if is_test && (!has_erasable_column || retrying!(db, ledger::load(db))?.is_none()) => {
            return Ok(start.current);
        }
        None => ErasureStore::from_env()?,
    };
    if let Some(known) = as_kind::<Instance>(current.clone())
        .filter(|_| start.is_beside_another || settings.is_none())
    {
        let own = retrying!(db, ledger::load(db))?.map(|record| record.id);
        if !declares_erasable || own == known.link.known().map(|record| record.id) {
            return Ok(start.current);
        }
        if start.is_beside_another {
            return Err(Error::setup(format!(
                "owners' secrets belong to one database and its replicas, and this process is also using another. Open a `dbcrypt::KeyScope` for each or, for a database with no erasable field, call `Init::allow({WITHOUT_ERASURE:?})`"
            )));
        }
    }
    let Some(settings) = settings else {
        return match has_erasable_column {
            true => Err(Error::setup(
                "a field is `erasable`, and no erasure store is configured; set DBCRYPT_ERASURE_URL to a second database",
            )),
            false => Ok(None),
        };
    };
    let link = Link::open(db, &settings).await?;
    if options.read_only {
        if link.known().is_none() && !declares_erasable {
            return Ok(None);
        }
        remotely!(&link, own => in_time(own.fetch(&[], Purpose::Reading)))?;
    } else {
        // The store is known for the application's own database by these tables.
        retrying!(db, state::install(db))?;
        link.refuse_own_database(allows(OWN_DATABASE)).await?;
        link.establish(db, &start.keys).await?;
    }
    if let Some(why) = remotely!(&link, own => in_time(own.store.hindrance()))? {
        tracing::warn!("a crash can make the erasure store lose secrets: {why}");
    }
    Ok(Some(Instance::new(link, settings.cache_bytes, options)))
}
