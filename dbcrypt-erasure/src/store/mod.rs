//! The erasure store: a database with the secrets of any number of application databases.
//!
//! Each of those has a row in `dbcrypt_secret_sets`, with its latest change. A change locks that row, so two
//! instances that meet a new owner at once agree on one secret.

mod change;
mod disk;
mod reading;

use std::time::Duration;

use dbcrypt_core::database::{Db, StateTypes};
use dbcrypt_core::startup::quietly;
use dbcrypt_core::{Error, retrying, state};
use sea_orm::sqlx::Error as SqlxError;
use sea_orm::{ConnectOptions, Database, DatabaseConnection, DbErr, RuntimeErr, TransactionTrait};

pub(crate) use change::Change;
pub(crate) use reading::Found;

use crate::fault::Fault;

/// The most owners in one statement.
pub(crate) const BATCH: usize = 5000;

#[derive(Clone)]
pub(crate) struct Store(DatabaseConnection);

/// Runs `$step` with `$db` in a transaction of the store's, and again after a passing failure.
///
/// It logs nothing, since a statement may carry secrets. It takes no search path from the application's database.
macro_rules! in_transaction {
    ($store:expr, $db:ident => $step:expr) => {
        $store
            .attempt(|| async {
                let transaction = sea_orm::TransactionTrait::begin(&$store.0).await?;
                let $db = Db::from(&transaction);
                let output = $step.await?;
                transaction.commit().await.map(|()| output)
            })
            .await
    };
}
use in_transaction;

/// SeaORM's own errors quote the URL.
fn why_not_connected(error: &DbErr) -> Fault {
    Fault::Unreachable(match error {
        DbErr::Conn(RuntimeErr::SqlxError(inner)) => match &**inner {
            SqlxError::Database(refusal) => refusal.message().into(),
            SqlxError::Configuration(_) => "its URL is malformed".into(),
            _ => "no answer; check the host and the port in its URL".into(),
        },
        _ => "its URL is malformed, or this program lacks SeaORM's driver for it".into(),
    })
}

impl Store {
    /// The connection belongs to the current runtime.
    pub async fn connect(url: &str) -> Result<Self, Fault> {
        let url = url.strip_prefix("mariadb:").map_or(url.into(), |rest| format!("mysql:{rest}"));
        let mut options = ConnectOptions::new(url);
        options.max_connections(1).acquire_timeout(Duration::from_secs(5)).sqlx_logging(false);
        let connected = quietly(Database::connect(options)).await;
        let store = Self(connected.map_err(|error| why_not_connected(&error))?);
        if store.db().is_embedded() && in_transaction!(store, db => db.server().file(db))?.is_none()
        {
            return Err(Fault::Unreachable(
                "it is in memory, and every erasable value would be lost with it".into(),
            ));
        }
        Ok(store)
    }

    fn db(&self) -> Db<'_> {
        Db::from(&self.0)
    }

    async fn attempt<T, F: Future<Output = Result<T, DbErr>>>(
        &self,
        step: impl Fn() -> F,
    ) -> Result<T, Fault> {
        retrying!(self.db(), quietly(step())).map_err(|error| match error {
            Error::Database(error) => Fault::Unreachable(self.db().scrub(error).to_string()),
            other => Fault::Unreachable(other.to_string()),
        })
    }

    /// Whether an application uses the same database. Its backups would then bring erased secrets back.
    pub async fn is_an_applications(&self) -> Result<bool, Fault> {
        in_transaction!(self, db => async {
            Ok::<_, DbErr>(db.schema().exists(db, "dbcrypt_schema").await?
                || !db.schema().are_schemas_separate() && !db.schema().other_state(db).await?.is_empty())
        })
    }

    /// Makes room for the secrets of a database, unless there is some.
    pub async fn add_database(&self, id: &str, deployment: &str) -> Result<(), Fault> {
        let StateTypes { name, text, bytes, .. } = self.db().state_tables().state_types();
        let id_column = format!("database_id {name} NOT NULL");
        // With the ID first in the secrets' key, PostgreSQL may read all of a database's to find a few.
        let tables = vec![
            (
                "dbcrypt_secrets",
                format!(
                    "{id_column}, name {name} NOT NULL, state bigint NOT NULL, secret {bytes} NOT NULL, PRIMARY KEY (name, database_id)"
                ),
            ),
            (
                "dbcrypt_secret_changes",
                format!(
                    "{id_column}, change_number bigint NOT NULL, stamp bigint NOT NULL, erased {text}, PRIMARY KEY (database_id, change_number)"
                ),
            ),
            (
                "dbcrypt_secret_sets",
                format!(
                    "{id_column} PRIMARY KEY, deployment {text} NOT NULL, epoch bigint NOT NULL, change_number bigint NOT NULL, \
                 stamp bigint NOT NULL, erasure bigint NOT NULL"
                ),
            ),
        ];
        self.prepare_to_write().await?;
        self.attempt(|| async {
            let transaction = self.0.begin().await?;
            let db = Db::from(&transaction);
            if !db.schema().exists(db, "dbcrypt_secret_sets").await? {
                state::create_tables_in(db, tables.clone()).await?;
            }
            transaction.commit().await
        })
        .await?;
        let insert = format!(
            "INSERT INTO dbcrypt_secret_sets VALUES (?, ?, 1, 0, 0, 0) {}",
            self.db().state_tables().if_absent("database_id")
        );
        in_transaction!(self, db => async {
            disk::commit_durably(db).await?;
            db.execute(&insert, vec![id.into(), deployment.into()]).await.map(drop)
        })
    }
}
