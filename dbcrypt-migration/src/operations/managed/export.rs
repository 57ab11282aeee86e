//! Hands out the managed keys.

use dbcrypt_core::Keyring;
use dbcrypt_core::boxed::boxed;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::{audit, kept, keys};
use sea_orm::DatabaseConnection;
use serde_json::json;

use crate::Error;
use crate::operations::methods::options;
use crate::report::{Obstacle, retrying};
use crate::run::{Run, Settings};

/// Opens every key that a managed database stores, for escrow or to leave managed keys. It looks at no
/// table of the application, so that it works when nothing else does.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ExportKeys {
    settings: Settings,
}

options!(ExportKeys: root_key);

impl ExportKeys {
    /// It uses the configured root key.
    pub fn new() -> Self {
        Self::default()
    }

    /// Returns the keys, with the one that writes first and the retired ones last. It returns none
    /// unless it has written an audit entry.
    pub async fn run(&self, db: &DatabaseConnection) -> Result<Keyring, Error> {
        let db = Db::from(db);
        let run = Run::new(db, &self.settings, "export-keys").await?;
        boxed(export(&run)).await.map_err(|error| error.scrubbed(db))
    }
}

async fn export(run: &Run<'_>) -> Result<Keyring, Error> {
    let (db, stored) = (run.db, run.stored_keys().await?.ok_or(Obstacle::NotManaged)?);
    if run.must_not_write() {
        return Err(Error::bad_request(
            "this server is a replica, where the export could not be audited; run it on the primary",
        ));
    }
    let all = [stored.live(), stored.checksums()].concat();
    let keyring = run.required_opener().await?.keyring(&stored, &all).await?;
    let keyring = kept::open(&retrying!(db, keys::load(db))?, &keyring)?;
    let details = json!({ "exported": keyring.checksums() });
    retrying!(db, audit::record(db, run.operation(), "done", &details))?;
    Ok(keyring)
}
