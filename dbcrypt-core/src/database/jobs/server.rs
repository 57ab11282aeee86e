//! The server, and those of its settings that bear on values.

use std::path::PathBuf;

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::database::{Db, Table};

/// Settings of the server that bound what may be written.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes of values in one statement.
    pub statement_bytes: u64,
    /// Whether a value that does not fit its column is cut or replaced instead of refused.
    pub lenient: bool,
}

/// What kind of server this is.
#[derive(Clone, Debug, Default)]
pub struct Deployment {
    /// What it calls itself, if its locks and snapshots are not known to work as the proof needs.
    pub unknown: Option<String>,
    pub is_standby: bool,
    /// Whether it is a Galera node, so that others may take writes.
    pub is_cluster: bool,
}

#[async_trait]
pub trait Server: Send + Sync {
    /// The database and where it is, for an operator to recognise.
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr>;

    /// The file that the database is, if it is one.
    async fn file(&self, _db: Db<'_>) -> Result<Option<PathBuf>, DbErr> {
        Ok(None)
    }

    /// If text would not travel as UTF-8: the encoding, and what to do about it.
    async fn foreign_encoding(&self, _db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        Ok(None)
    }

    async fn deployment(&self, _db: Db<'_>) -> Result<Deployment, DbErr> {
        Ok(Deployment::default())
    }

    /// A subscription that writes to a table which is also published from here.
    async fn two_way_subscription(
        &self,
        _db: Db<'_>,
        _table: &Table,
    ) -> Result<Option<String>, DbErr> {
        Ok(None)
    }

    /// Where the server's log of changes ends now, if replicas can be compared with it.
    async fn log_position(&self, _db: Db<'_>) -> Result<Option<String>, DbErr> {
        Ok(None)
    }

    /// The kind and the name of each replica that is not known to have reached `position`.
    async fn replicas_behind(
        &self,
        _db: Db<'_>,
        _position: &str,
    ) -> Result<Vec<(String, String)>, DbErr> {
        Ok(Vec::new())
    }

    async fn limits(&self, _db: Db<'_>) -> Result<Limits, DbErr> {
        Ok(Limits { statement_bytes: 900 << 20, lenient: false })
    }

    /// Whether a subquery with a `LIMIT` is copied into a temporary table, however few of its rows
    /// are then read.
    fn copies_subqueries(&self) -> bool {
        false
    }

    /// Whether a session can be set to cut values short instead of refusing them.
    fn may_truncate(&self) -> bool {
        false
    }
}
