//! Secrets of its own for a copy of a database, all of whose values are being replaced.
//!
//! The copy keeps its original's record until the transaction that replaces the values, so a rollback loses nothing.

use dbcrypt_core::database::Db;
use dbcrypt_core::{Error, retrying};

use crate::ledger::{self, Mirror, Record};
use crate::link::{in_time, new_id, remotely};
use crate::operator::Place;
use crate::state::Mark;
use crate::{Operator, Purpose};

impl Operator {
    /// Whether the store has the secrets that the database's values are under.
    pub async fn has_secrets_of_database(&self) -> Result<bool, Error> {
        let Some(link) = self.link() else { return Ok(false) };
        Ok(remotely!(link, own => in_time(own.peek(&[])))?.is_some())
    }

    /// The same store, with a new and empty set of secrets.
    pub async fn with_new_set(&self, db: Db<'_>, allows_own_database: bool) -> Result<Self, Error> {
        let Some(link) = self.link().map(|link| link.detached()) else { return Ok(self.clone()) };
        link.refuse_own_database(allows_own_database).await?;
        let id = new_id()?;
        // On MySQL, making the tables later would commit the transaction.
        retrying!(db, ledger::begin(db, &id))?;
        link.assume(Record { id: id.clone(), mark: Mark::default() });
        remotely!(&link, own => in_time(own.store.add_database(&id, &own.deployment)))?;
        remotely!(&link, own => in_time(own.fetch(&[], Purpose::Writing)))?;
        Ok(Self(Place::Linked(link)))
    }

    /// The same store, with no secret in it. It is for a preview.
    pub fn without_secrets(&self) -> Self {
        self.link().map_or_else(|| self.clone(), |link| Self(Place::Linked(link.detached())))
    }

    /// In the transaction `db`, removes all that is recorded of the earlier store, and records `new` if there is one.
    pub async fn replace_record(db: Db<'_>, new: Option<&Self>) -> Result<(), Error> {
        Ok(ledger::replace(db, new.and_then(Self::link).and_then(|link| link.known()).as_ref())
            .await?)
    }

    /// Once that has committed, removes the earlier record from beside a SQLite file.
    pub async fn discard_record_file(db: Db<'_>) -> Result<(), Error> {
        Ok(Mirror::new(None, db.server().file(db).await?).discard()?)
    }
}
