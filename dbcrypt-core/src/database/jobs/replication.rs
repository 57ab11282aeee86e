//! The servers that this one receives changes from, and those that it sends them to.

use std::sync::Arc;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Cluster;
use crate::database::{Db, TableName};

/// A stream of another server's changes, which this one applies.
#[derive(Clone)]
pub struct Feed {
    /// What `--allow` calls it.
    pub name: String,
    /// Where it comes from, for an operator to recognise.
    pub source: String,
    /// What to do if this server has taken over from that one.
    pub remedy: String,
    /// Whether this server's changes go back there.
    pub is_two_way: bool,
    pub(in crate::database) tables: Arc<dyn Fn(&TableName) -> bool + Send + Sync>,
}

impl Feed {
    /// A name without a schema means the connection's default one.
    pub fn carries(&self, table: &TableName) -> bool {
        (self.tables)(table)
    }
}

/// A server that has not been seen to have all of this one's changes.
#[derive(Clone)]
pub struct Replica {
    pub kind: String,
    pub name: String,
    /// Whether its progress can be seen, so that it is worth waiting for.
    pub is_in_sight: bool,
    pub remedy: String,
    /// The position in this server's log that it has to reach.
    pub(in crate::database) goal: String,
}

#[async_trait]
pub trait Replication: Send + Sync {
    /// Whether the server replays another's log, and takes no writes.
    async fn is_standby(&self, _db: Db<'_>) -> Result<bool, DbErr> {
        Ok(false)
    }

    /// If it is a standby: what it follows.
    async fn primary(&self, _db: Db<'_>) -> Result<Option<String>, DbErr> {
        Ok(None)
    }

    async fn cluster(&self, _db: Db<'_>) -> Result<Option<Cluster>, DbErr> {
        Ok(None)
    }

    async fn feeds(&self, _db: Db<'_>) -> Result<Vec<Feed>, DbErr> {
        Ok(Vec::new())
    }

    /// The replicas that lack a change which is on disk here now. Given an earlier answer, those that
    /// still lack one of that time. `db` is a pool.
    async fn behind(&self, _db: Db<'_>, _earlier: &[Replica]) -> Result<Vec<Replica>, DbErr> {
        Ok(Vec::new())
    }

    /// What to grant this role, if it cannot even tell whether there are replicas.
    async fn lacks_grant(&self, _db: Db<'_>) -> Result<Option<&'static str>, DbErr> {
        Ok(None)
    }
}
