//! The rows that the database has refused to update. Later passes report them, and do not try again.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{PoisonError, RwLock};

use dbcrypt_core::database::{Cell, TableName};

/// It keeps eight bytes for each row.
#[derive(Default)]
pub(crate) struct Rejections {
    hasher: RandomState,
    rows: RwLock<HashMap<TableName, HashSet<u64>>>,
}

impl Rejections {
    fn hash(&self, key: &[Cell]) -> u64 {
        self.hasher.hash_one(key.iter().map(Cell::bytes).collect::<Vec<_>>())
    }

    pub fn add(&self, table: &TableName, key: &[Cell]) {
        let mut tables = self.rows.write().unwrap_or_else(PoisonError::into_inner);
        tables.entry(table.clone()).or_default().insert(self.hash(key));
    }

    pub fn is_empty(&self) -> bool {
        self.rows.read().unwrap_or_else(PoisonError::into_inner).is_empty()
    }

    pub fn has(&self, table: &TableName, key: &[Cell]) -> bool {
        let tables = self.rows.read().unwrap_or_else(PoisonError::into_inner);
        tables.get(table).is_some_and(|rows| rows.contains(&self.hash(key)))
    }
}
