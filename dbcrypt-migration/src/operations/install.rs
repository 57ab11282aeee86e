//! The state tables as a migration, and the audit trail in them.

use dbcrypt_core::database::Db;
use dbcrypt_core::state;
use sea_orm::{DatabaseConnection, DbErr};
use sea_orm_migration::{MigrationName, MigrationTrait, SchemaManager};

use crate::report::retrying;
use crate::{AuditEntry, Error};

/// Creates the state tables, for an application whose own role has no DDL rights.
///
/// Its `down` leaves them: they are the record of which keys the data needs.
#[derive(Clone, Debug)]
pub struct CreateStateTables(String);

impl CreateStateTables {
    /// `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self(name.into())
    }
}

impl MigrationName for CreateStateTables {
    fn name(&self) -> &str {
        &self.0
    }
}

#[async_trait::async_trait]
impl MigrationTrait for CreateStateTables {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let db = Db::from(manager.get_connection());
        retrying!(db, state::install(db))?;
        Ok(retrying!(db, state::declarations::install(db))?)
    }

    async fn down(&self, _: &SchemaManager) -> Result<(), DbErr> {
        Ok(())
    }
}

/// The latest `limit` entries of the audit trail, oldest first.
pub async fn audit(db: &DatabaseConnection, limit: u32) -> Result<Vec<AuditEntry>, Error> {
    let db = Db::from(db);
    Ok(if state::is_installed(db).await? {
        state::audit::load(db, limit).await?
    } else {
        Vec::new()
    })
}
