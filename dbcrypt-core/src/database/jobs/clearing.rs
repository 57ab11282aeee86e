//! Clearing the plaintext that an encryption has left in the database's files.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::{Column, Db, Table};

#[async_trait]
pub trait Clearing: Send + Sync {
    /// The statements that clear these columns' old values from the tables' files and from the
    /// planner's statistics, in the order to run them.
    async fn statements(
        &self,
        db: Db<'_>,
        tables: &[(&Table, Vec<&Column>)],
    ) -> Result<Vec<String>, DbErr>;
}
