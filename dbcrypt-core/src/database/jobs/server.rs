//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::Db;

/// Settings of the server that bound what may be written.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes of values in one statement.
    pub statement_bytes: u64,
    /// Whether a value that does not fit its column is cut or replaced instead of refused.
    pub lenient: bool,
}

#[async_trait]
pub trait Server: Send + Sync {
    /// The database and where it is, for an operator to recognise.
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr>;

    /// If text would not travel as UTF-8: the encoding, and what to do about it.
    async fn foreign_encoding(&self, _db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        Ok(None)
    }

    async fn limits(&self, _db: Db<'_>) -> Result<Limits, DbErr> {
        Ok(Limits { statement_bytes: 900 << 20, lenient: false })
    }

    /// Whether a session can be set to cut values short instead of refusing them.
    fn may_truncate(&self) -> bool {
        false
    }
}
