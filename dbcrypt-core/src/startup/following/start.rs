//! A start with managed keys.

use std::sync::Arc;

use sea_orm::DatabaseConnection;

use super::{Follower, KeyWatch};
use crate::boxed::boxed;
use crate::database::Db;
use crate::managed::{RootKey, first};
use crate::startup::scope::Scope;
use crate::startup::{Enrollment, Keys, StartOptions};
use crate::state::stored_keys::{self, StoredKeys};
use crate::{Error, Key, retrying};

/// How often a start is tried, if a rotation or another start changes the keys meanwhile.
const ATTEMPTS: u32 = 5;

impl StartOptions {
    /// Does what [`start`](Self::start) does, with the keys that the database stores. In a database
    /// that has never had any, it makes the first.
    pub async fn start_managed(
        self,
        connection: &DatabaseConnection,
        root: RootKey,
    ) -> Result<KeyWatch, Error> {
        let (options, scope, db) =
            (self.checked(connection)?, Scope::current(), Db::from(connection));
        let _gate = scope.gate.lock().await;
        let partner = check_neighbours(&scope, db, &options, true).await?;
        let (mut stored, mut attempts) = (retrying!(db, stored_keys::load(db))?, 0);
        loop {
            let outcome = match &stored {
                None => boxed(options.make_first_key(db, &root)).await.map(|()| None),
                Some(found) => {
                    let started = async {
                        let keys = Keys::Managed(follower(&root, found, partner.as_ref()).await?);
                        options.clone().enter(&scope, connection, keys).await
                    };
                    boxed(started).await.map(Some)
                }
            };
            let failure = match outcome {
                Ok(Some(enrollment)) => return Ok(KeyWatch::of(&enrollment)),
                Ok(None) => {
                    stored_keys::damaged("has lost the key that was just stored".into()).into()
                }
                Err(error) => error,
            };
            let now = retrying!(db, stored_keys::load(db))?;
            let rows = |stored: &Option<StoredKeys>| stored.clone().map(|stored| stored.rows);
            attempts += 1;
            if attempts == ATTEMPTS || rows(&now) == rows(&stored) {
                return Err(as_managed(failure));
            }
            stored = now;
        }
    }

    async fn make_first_key(&self, db: Db<'_>, root: &RootKey) -> Result<(), Error> {
        if self.read_only {
            return Err(Error::setup(
                "this database has no managed keys, and a read-only start makes none; start on the primary first, or run `dbcrypt manage`",
            ));
        }
        retrying!(db, first::check_unused(db))?;
        // Its row stands before every value in the database's log, so no value can outlast it.
        first::store(db, root, &Key::generate()?.into()).await
    }
}

/// The errors of the checks advise changing `DBCRYPT_KEYS`, which is no remedy here.
fn as_managed(error: Error) -> Error {
    match error {
        Error::MissingKey { checksum, .. } => stored_keys::missing(checksum).into(),
        Error::RetiredKey { checksum } => {
            stored_keys::damaged(format!("has no later key than {checksum}, which is retired"))
                .into()
        }
        error => error,
    }
}

async fn follower(
    root: &RootKey,
    found: &StoredKeys,
    partner: Option<&Arc<Follower>>,
) -> Result<Arc<Follower>, Error> {
    let Some(partner) = partner else { return Ok(Follower::open(root.clone(), found).await?) };
    if partner.keyring().checksums().iter().all(|key| found.find(*key).is_none()) {
        return Err(one_database());
    }
    // A replica may lag. If the primary has gone back, its checks refuse the start.
    let _ = partner.advance(found, None).await;
    Ok(partner.clone())
}

fn one_database() -> Error {
    Error::setup(
        "managed keys belong to one database and its replicas, and this process is also using another. Open a `dbcrypt::KeyScope` for each, or call `dbcrypt::shutdown` first",
    )
}

/// Refuses a start that would share managed keys with another database. Where the start joins a
/// primary or a replica that the scope already follows, it returns that one's follower.
pub(in crate::startup) async fn check_neighbours(
    scope: &Scope,
    db: Db<'_>,
    options: &StartOptions,
    is_managed: bool,
) -> Result<Option<Arc<Follower>>, Error> {
    let mut partner = None;
    let matters =
        |old: &Arc<Enrollment>| old.is_running() && (is_managed || old.follower().is_some());
    for old in scope.enrollments().into_iter().filter(matters) {
        if is_managed && old.follower().is_some() && (options.read_only || old.options.read_only) {
            partner = old.follower().cloned();
        } else if !old.options.read_only
            && old.shares_database_with(&old).await
            && (options.read_only || !old.has_lease_in(db).await)
        {
            return Err(one_database());
        }
    }
    Ok(partner)
}
