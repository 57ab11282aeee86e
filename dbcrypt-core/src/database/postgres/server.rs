//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::database::Db;
use crate::database::jobs::Server;

#[async_trait]
impl Server for Postgres {
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let query = "SELECT format('%s on %s:%s (PostgreSQL)', current_database(),
            coalesce(host(inet_server_addr()), 'localhost'), current_setting('port'))";
        Ok(db.query(query, vec![]).await?.pop().unwrap_or_default())
    }
}
