//! The store as a bulk operation uses it. It has no cache.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use dbcrypt_core::cipher::envelope::Contents;
use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::database::Db;
use dbcrypt_core::startup::erasure;
use dbcrypt_core::{Checksum, ErasureStore, Error, retrying};

use crate::instance::{Instance, LONGEST_TRUST};
use crate::ledger::{self, Record};
use crate::link::{Link, OWN_DATABASE, in_time, new_id, remotely};
use crate::memory::Memory;
use crate::start::as_kind;
use crate::state::Mark;
use crate::store::{BATCH, Change};
use crate::{Purpose, Standing, State, States};

/// An operation's access to the secrets of one database.
#[derive(Clone)]
pub struct Operator(pub(crate) Place);

#[derive(Clone)]
pub(crate) enum Place {
    Memory(Arc<Memory>),
    Linked(Arc<Link>),
}

impl Operator {
    /// What `allow` calls a store in an application's database.
    pub const OWN_DATABASE: &str = OWN_DATABASE;

    /// Whether the database has ever had a store.
    pub async fn is_recorded_in(db: Db<'_>) -> Result<bool, Error> {
        Ok(retrying!(db, ledger::load(db))?.is_some())
    }

    /// Connects to the `given` store. Without one it takes the scope's, else the environment's. It writes nothing.
    pub async fn open(db: Db<'_>, given: Option<&ErasureStore>) -> Result<Option<Self>, Error> {
        let settings = match (
            given,
            as_kind::<Instance>(erasure::secrets()),
            as_kind::<Memory>(erasure::secrets()),
        ) {
            (Some(given), ..) => Some(given.clone()),
            (_, Some(instance), _) => Some(instance.link.settings.clone()),
            (_, _, Some(memory)) if !Self::is_recorded_in(db).await? => {
                return Ok(Some(Self(Place::Memory(memory))));
            }
            _ => ErasureStore::from_env()?,
        };
        let Some(settings) = settings else { return Ok(None) };
        Ok(Some(Self(Place::Linked(Link::open(db, &settings).await?))))
    }

    pub(crate) fn link(&self) -> Option<&Arc<Link>> {
        if let Place::Linked(link) = &self.0 { Some(link) } else { None }
    }

    /// A database that has never had a store finds any store current, unless it has erasable values.
    pub async fn standing(&self, db: Db<'_>, keys: &[Checksum]) -> Result<Standing, Error> {
        let Some(link) = self.link() else { return Ok(Standing::Current) };
        let Some(known) = link.known() else {
            let used = retrying!(db, ledger::column_with_values(db, keys))?;
            return Ok(used.map_or(Standing::Current, |_| Standing::Absent));
        };
        // An ID that was only recognised is not in the database yet, and nor is its table.
        if Self::is_recorded_in(db).await? {
            remotely!(link, own => in_time(own.recorded()))?;
        }
        let found = remotely!(link, own => in_time(own.peek(&[])))?;
        Ok(match link.standing_of(found.as_ref()) {
            Standing::Absent if known.mark.epoch == 0 => Standing::Current,
            standing => standing,
        })
    }

    /// Makes the store ready for new secrets.
    pub async fn establish(
        &self,
        db: Db<'_>,
        keys: &[Checksum],
        allows_own_database: bool,
    ) -> Result<(), Error> {
        let Some(link) = self.link() else { return Ok(()) };
        link.refuse_own_database(allows_own_database || link.is_established()).await?;
        link.establish(db, keys).await
    }

    /// The states of these owners. It fails unless the store is current.
    pub async fn fetch(&self, names: &[SecretName], purpose: Purpose) -> Result<States, Error> {
        let Some(link) =
            self.link().filter(|link| link.is_established() || purpose == Purpose::Writing)
        else {
            return self.peek_for(names, purpose).await;
        };
        let mut states = States::new();
        for batch in names.chunks(BATCH).map(<[_]>::to_vec) {
            states.extend(remotely!(link, own => in_time(own.fetch(&batch, purpose)))?.states);
        }
        Ok(states)
    }

    /// The states of these owners, even in an older store. Another deployment's count for nothing.
    pub async fn peek(&self, names: &[SecretName]) -> Result<States, Error> {
        self.peek_for(names, Purpose::Reading).await
    }

    async fn peek_for(&self, names: &[SecretName], purpose: Purpose) -> Result<States, Error> {
        let link = match &self.0 {
            Place::Linked(link) => link,
            Place::Memory(memory) => {
                return Ok(names
                    .iter()
                    .filter_map(|name| Some((*name, memory.state(*name, purpose)?)))
                    .collect());
            }
        };
        let mut states = States::new();
        for batch in names.chunks(BATCH).map(<[_]>::to_vec) {
            let found = remotely!(link, own => in_time(own.peek(&batch)))?;
            states.extend(
                found
                    .filter(|found| found.deployment == link.deployment)
                    .into_iter()
                    .flat_map(|found| found.states),
            );
        }
        Ok(states)
    }

    /// Writes the store's latest change into the database, if that has a record of the store.
    pub async fn record_in(&self, db: Db<'_>) -> Result<(), Error> {
        match self.link() {
            Some(link) => link.record_in(db).await,
            None => Ok(()),
        }
    }

    /// Returns once no instance can still trust a cache from before now.
    pub async fn outwait_instances(&self) {
        if self.link().is_some() {
            tokio::time::sleep(LONGEST_TRUST + Duration::from_millis(100)).await;
        }
    }

    /// Destroys a secret, and returns once no instance can use it. The note says what may remain in the store's files.
    pub async fn erase(&self, db: Db<'_>, name: SecretName) -> Result<Option<String>, Error> {
        let link = match &self.0 {
            Place::Linked(link) => link,
            Place::Memory(memory) => {
                memory.states().insert(name, State::Erased);
                return Ok(None);
            }
        };
        // The database comes first, so that a reconciliation finishes an erasure that was cut short.
        retrying!(db, ledger::add_erasures(db, &[name]))?;
        remotely!(link, own => in_time(own.change(Change::Erase(&[name]))))?;
        self.conclude(db, link).await
    }

    async fn conclude(&self, db: Db<'_>, link: &Arc<Link>) -> Result<Option<String>, Error> {
        link.record_in(db).await?;
        let scrubbed = async { remotely!(link, own => async { Ok(own.store.scrub().await) }) };
        Ok(tokio::join!(scrubbed, self.outwait_instances()).0?)
    }

    /// In a database that has lost its record of the store, takes up the ID whose secret opens one of these values.
    pub async fn recognise(&self, values: Vec<Contents>) -> Result<(), Error> {
        let Some(link) = self.link().filter(|link| link.known().is_none()) else { return Ok(()) };
        for Contents { inner, value, .. } in values {
            let Some(layer) = inner else { continue };
            let secrets = remotely!(link, own => in_time(own.store.secrets_named(layer.name, &own.deployment)))?;
            if let Some((id, _)) = secrets
                .into_iter()
                .find(|(_, secret)| secret.open(&layer, &mut value.clone()).is_some())
            {
                link.assume(Record { id, mark: Mark::default() });
                break;
            }
        }
        Ok(())
    }

    /// The erasures that the database has recorded, and the store lacks.
    pub async fn undone_erasures(&self, db: Db<'_>) -> Result<HashSet<SecretName>, Error> {
        let recorded = retrying!(db, ledger::erasures(db))?;
        let states = self.peek(&recorded).await?;
        Ok(recorded
            .into_iter()
            .filter(|name| !matches!(states.get(name), Some(State::Erased)))
            .collect())
    }

    /// Repeats these erasures, marks these secrets as lost, and makes the store current. It returns as
    /// [`erase`](Self::erase) does.
    pub async fn reconcile(
        &self,
        db: Db<'_>,
        (erased, lost): (Vec<SecretName>, Vec<SecretName>),
        allows_own_database: bool,
    ) -> Result<Option<String>, Error> {
        let Some(link) = self.link() else { return Ok(None) };
        let standing = link.standing_of(remotely!(link, own => in_time(own.peek(&[])))?.as_ref());
        let is_new = !matches!(standing, Standing::Current | Standing::Older);
        link.refuse_own_database(allows_own_database || !is_new).await?;
        let Record { mut id, mark } =
            link.known().unwrap_or(Record { id: new_id()?, mark: Mark::default() });
        retrying!(db, ledger::begin(db, &id))?;
        if matches!(standing, Standing::OtherDeployment(_)) {
            id = new_id()?;
            retrying!(db, ledger::set_id(db, &id))?;
        }
        link.assume(Record { id: id.clone(), mark });
        let all_erased = remotely!(link, own => async {
            own.store.add_database(&id, &own.deployment).await?;
            own.change(Change::Reconcile { erased: &erased, lost: &lost }).await?;
            own.store.erased_after(&id, 0).await
        })?;
        // The database may itself have been restored, and know of fewer.
        retrying!(db, ledger::add_erasures(db, &all_erased))?;
        self.conclude(db, link).await
    }
}
