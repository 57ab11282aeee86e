//! Finding the transactions that may still commit a value.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::ListedTable;
use crate::database::{Db, Table, TableName};

/// Whose transactions matter.
#[derive(Clone, Copy)]
pub struct Watch<'a> {
    pub encrypted: &'a [&'a Table],
    /// Every table, if a transaction that could copy a value from or to one of them matters too.
    pub others: Option<&'a [ListedTable]>,
}

#[derive(Clone, Debug)]
pub struct OpenTransaction {
    /// The same for as long as it stays open.
    pub id: String,
    /// How an operator can find it.
    pub name: String,
    /// Whether it is only known to read, as a long report or a dump does.
    pub is_idle: bool,
}

pub enum Open {
    These(Vec<OpenTransaction>),
    /// This role cannot tell. The text says what it lacks.
    Unknown(&'static str),
}

#[async_trait]
pub trait Writers: Send + Sync {
    /// The transactions that are open now or, given an earlier answer, those of it that still are.
    /// It returns within a few seconds. `attempt` counts the calls for one wait, from 0.
    async fn open(
        &self,
        db: Db<'_>,
        watch: Watch<'_>,
        earlier: Option<&[OpenTransaction]>,
        attempt: u32,
    ) -> Result<Open, DbErr>;

    /// Aborts the transactions that use this table on any node of a cluster.
    async fn abort_across_cluster(&self, _db: Db<'_>, _table: &TableName) -> Result<(), DbErr> {
        Ok(())
    }
}
