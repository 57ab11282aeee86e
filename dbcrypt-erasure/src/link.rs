//! One application database and its store. Each use of the store first holds it against all that is known of it.
//!
//! Its connections belong to the background thread, so that a hook can wait for them on any runtime.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::database::Db;
use dbcrypt_core::managed::{background, text_of};
use dbcrypt_core::{Checksum, ErasureStore, Error, KeyError, retrying};

use crate::Purpose;
use crate::fault::Fault;
use crate::ledger::{self, Mirror, Record};
use crate::state::Mark;
use crate::store::{Change, Found, Store};

/// How long one step may take. It is long enough for a serverless database to wake.
pub(crate) const DEADLINE: Duration = Duration::from_secs(10);

/// What `allow` calls a store in an application's database.
pub(crate) const OWN_DATABASE: &str = "erasure-in-own-database";

/// How a store relates to a database's record of it.
#[derive(Clone, PartialEq, Eq)]
pub enum Standing {
    /// It has every change that the database has seen.
    Current,
    /// It has gone back in time.
    Older,
    /// It has nothing of this database.
    Absent,
    /// It has the database's secrets under the name of this other deployment.
    OtherDeployment(String),
}

pub(crate) struct Link {
    pub store: Store,
    pub mirror: Mirror,
    pub settings: ErasureStore,
    pub deployment: String,
    /// The database's ID, and the latest change that this process has heard of. `None` until it has one.
    known: Mutex<Option<Record>>,
}

impl Standing {
    /// What is wrong with the store, and what to do.
    pub fn complaint(&self) -> Option<String> {
        Some(match self {
            Self::Current => return None,
            Self::Older => "is older than this database knows it to be. If it was restored from a backup, run `dbcrypt reconcile`".into(),
            Self::Absent => "has no secrets of this database; check DBCRYPT_ERASURE_URL, or restore the store".into(),
            Self::OtherDeployment(name) => format!(
                "has this database's secrets for the deployment {name:?}, and DBCRYPT_DEPLOYMENT names another. A copy needs secrets of its own: see `dbcrypt reconcile --help`"
            ),
        })
    }
}

/// Runs a task on the background thread, where it ends even if the caller stops waiting.
pub(crate) async fn in_background<T: Send + 'static>(
    task: impl Future<Output = Result<T, Fault>> + Send + 'static,
) -> Result<T, Fault> {
    background::spawn(task)?
        .await
        .unwrap_or_else(|_| Err(Fault::Unreachable("its task has ended".into())))
}

pub(crate) async fn in_time<T>(step: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    tokio::time::timeout(DEADLINE, step).await.unwrap_or_else(|_| Err(Fault::late()))
}

pub(crate) fn new_id() -> Result<String, KeyError> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|_| KeyError::Random)?;
    Ok(hex::encode(bytes))
}

/// Runs a method of the link's on the background thread. It owns its arguments.
macro_rules! remotely {
    ($link:expr, $own:ident => $step:expr) => {{
        let $own = std::sync::Arc::clone($link);
        $crate::link::in_background(async move { $step.await }).await
    }};
}
pub(crate) use remotely;

impl Link {
    /// Connects, and reads the database's record. It writes nothing.
    pub async fn open(db: Db<'_>, settings: &ErasureStore) -> Result<Arc<Self>, Error> {
        let deployment = match &settings.deployment {
            Some(name) => name.clone(),
            None => text_of("DBCRYPT_DEPLOYMENT")?.unwrap_or_default(),
        };
        let (file, record) =
            (retrying!(db, db.server().file(db))?, retrying!(db, ledger::load(db))?);
        let (settings, pool) =
            (settings.clone(), if let Db::Pool(pool) = db { Some(pool.clone()) } else { None });
        let connected = in_background(in_time(async move {
            let (store, mirror) =
                (Store::connect(&settings.url).await?, Mirror::new(pool.as_ref(), file));
            Ok(Self { store, mirror, settings, deployment, known: Mutex::new(record) })
        }));
        Ok(Arc::new(connected.await?))
    }

    /// The same store, for a database that knows nothing of it and is told nothing.
    pub fn detached(&self) -> Arc<Self> {
        let (store, settings, deployment) =
            (self.store.clone(), self.settings.clone(), self.deployment.clone());
        Arc::new(Self {
            store,
            mirror: Mirror::None,
            settings,
            deployment,
            known: Mutex::new(None),
        })
    }

    fn lock(&self) -> MutexGuard<'_, Option<Record>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn known(&self) -> Option<Record> {
        self.lock().clone()
    }

    /// Whether the store has ever had a place for this database.
    pub fn is_established(&self) -> bool {
        self.known().is_some_and(|known| known.mark.epoch > 0)
    }

    pub fn assume(&self, record: Record) {
        *self.lock() = Some(record);
    }

    fn hear_of(&self, mark: Mark) {
        self.lock().iter_mut().for_each(|known| known.mark = known.mark.max(mark));
    }

    /// The mark that the database has recorded, if it can be had.
    pub async fn recorded(&self) -> Result<Option<Mark>, Fault> {
        let id = self.known().map(|known| known.id);
        let record = self.mirror.read().await?.filter(|record| Some(&record.id) == id.as_ref());
        Ok(record.map(|record| record.mark).inspect(|mark| self.hear_of(*mark)))
    }

    pub fn standing_of(&self, found: Option<&Found>) -> Standing {
        match found {
            None => Standing::Absent,
            Some(found) if found.deployment != self.deployment => {
                Standing::OtherDeployment(found.deployment.clone())
            }
            Some(found) if found.is_current => Standing::Current,
            Some(_) => Standing::Older,
        }
    }

    fn checked(&self, found: Option<Found>) -> Result<Found, Fault> {
        match (self.standing_of(found.as_ref()).complaint(), found) {
            (None, Some(found)) => {
                self.hear_of(found.latest);
                Ok(found)
            }
            (complaint, _) => Err(Fault::Outdated(complaint.unwrap_or_default())),
        }
    }

    fn required(&self) -> Result<Record, Fault> {
        self.known().ok_or_else(|| {
            Fault::Outdated("is not recorded in this database; start the application first".into())
        })
    }

    /// What the store has, whether or not it is current.
    pub async fn peek(&self, names: &[SecretName]) -> Result<Option<Found>, Fault> {
        let Some(Record { id, mark }) = self.known() else { return Ok(None) };
        self.store.read(&id, mark, names).await
    }

    /// The states of these owners. For writing, each is on the store's disk, and the database has recorded that.
    pub async fn fetch(&self, names: &[SecretName], purpose: Purpose) -> Result<Found, Fault> {
        let recorded = match self.recorded().await {
            Err(_) if purpose == Purpose::Reading => None,
            recorded => recorded?,
        };
        self.required()?;
        let mut found = self.checked(self.peek(names).await?)?;
        if purpose == Purpose::Reading {
            return Ok(found);
        }
        if names.iter().any(|name| !found.states.contains_key(name)) {
            found = self.change(Change::Mint(names)).await?;
        } else if recorded < Some(found.latest) {
            self.record().await?;
        }
        Ok(found)
    }

    pub async fn change(&self, change: Change<'_>) -> Result<Found, Fault> {
        let Record { id, mark } = self.required()?;
        let found = self.checked(self.store.change(&id, mark, change).await?)?;
        self.record().await.map(|()| found)
    }

    async fn record(&self) -> Result<(), Fault> {
        let known = self.required()?;
        self.store.flush().await?;
        self.mirror.advance(&known).await
    }

    /// Writes what is known into the database's table, which the mirror may not have reached.
    pub async fn record_in(&self, db: Db<'_>) -> Result<(), Error> {
        let Some(known) = self.known() else { return Ok(()) };
        retrying!(db, ledger::advance(db, &known))
    }

    pub async fn refuse_own_database(self: &Arc<Self>, is_allowed: bool) -> Result<(), Error> {
        if is_allowed || !remotely!(self, own => in_time(own.store.is_an_applications()))? {
            return Ok(());
        }
        Err(Error::setup(format!(
            "the erasure store is in an application's database, whose backups would bring erased secrets back; give it a database of its own. Or accept that by allowing {OWN_DATABASE:?}"
        )))
    }

    /// Gives a database that has never had a store its ID, and its place in this one. `keys` are those in hand.
    pub async fn establish(self: &Arc<Self>, db: Db<'_>, keys: &[Checksum]) -> Result<(), Error> {
        if self.known().is_none() {
            let used = retrying!(db, ledger::column_with_values(db, keys))?;
            // Another instance may have got there first, and have written since.
            let record = match (used, retrying!(db, ledger::load(db))?) {
                (_, Some(record)) => record,
                (Some(column), None) => {
                    return Err(Error::setup(format!(
                        "{column} has erasable values, and the database has lost its record of their erasure store; run `dbcrypt reconcile`"
                    )));
                }
                // On MySQL, making a table would commit it.
                (None, None) if db.is_transaction() => {
                    return Err(Error::setup(
                        "an erasure store cannot first be used in a transaction; start the application first",
                    ));
                }
                (None, None) => {
                    let id = new_id()?;
                    retrying!(db, ledger::begin(db, &id))?
                }
            };
            self.assume(record);
        }
        let Record { id, mark } = self.required()?;
        // No secret is made before a mark is recorded, so until then any store is the right one.
        if mark.epoch == 0 {
            remotely!(self, own => in_time(own.store.add_database(&id, &own.deployment)))?;
        }
        remotely!(self, own => in_time(own.fetch(&[], Purpose::Writing)))?;
        self.record_in(db).await
    }
}
