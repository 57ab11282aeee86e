//! The server, and those of its settings that bear on values.

use std::path::PathBuf;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Feed;
use crate::database::{Db, TableName};

/// Settings of the server that bound what may be written.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The most bytes of values in one statement.
    pub statement_bytes: u64,
    /// Whether a value that does not fit its column is cut or replaced instead of refused.
    pub lenient: bool,
}

/// What kind of server this is.
#[derive(Clone, Default)]
pub struct Deployment {
    /// What it calls itself, if its locks and snapshots are not known to work as the proof needs.
    pub unknown: Option<String>,
    /// If it is a standby, which takes no writes: what it follows.
    pub primary: Option<String>,
    /// Set if other nodes take writes too.
    pub cluster: Option<Cluster>,
    pub feeds: Vec<Feed>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cluster {
    Galera,
    /// MySQL's Group Replication with several primaries.
    Group,
}

impl Deployment {
    pub async fn of(db: Db<'_>) -> Result<Self, DbErr> {
        let (server, replication) = (db.server(), db.replication());
        match server.unknown(db).await? {
            // The other questions may fail on it.
            Some(name) => Ok(Self { unknown: Some(name), ..Self::default() }),
            None => Ok(Self {
                unknown: None,
                primary: replication.primary(db).await?,
                cluster: replication.cluster(db).await?,
                feeds: replication.feeds(db).await?,
            }),
        }
    }

    /// The feed that makes this table a copy of another server's.
    pub fn source_of(&self, table: &TableName) -> Option<&Feed> {
        self.feeds.iter().find(|feed| !feed.is_two_way && feed.carries(table))
    }
}

#[async_trait]
pub trait Server: Send + Sync {
    /// The database and where it is, for an operator to recognise.
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr>;

    /// The database's name alone, for an operator to type.
    async fn short_name(&self, db: Db<'_>) -> Result<String, DbErr>;

    /// The file that the database is, if it is one.
    async fn file(&self, _db: Db<'_>) -> Result<Option<PathBuf>, DbErr> {
        Ok(None)
    }

    /// If text would not travel as UTF-8: the encoding, and what to do about it.
    async fn foreign_encoding(&self, _db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        Ok(None)
    }

    /// What the server calls itself, unless it shows that it has the locks and snapshots that the
    /// proof relies on. Other servers speak the same protocols.
    async fn unknown(&self, _db: Db<'_>) -> Result<Option<String>, DbErr> {
        Ok(None)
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
