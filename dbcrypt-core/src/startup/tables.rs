//! The tables that a start looks at.

use std::collections::BTreeMap;

use sea_orm::DbErr;

use crate::database::{Column, Db, Table, TableName};
use crate::field::protection::Layout;
use crate::{ColumnName, registry};

/// Tables, each described once.
#[derive(Default)]
pub struct Tables(BTreeMap<TableName, Option<Table>>);

impl Tables {
    pub async fn of(db: Db<'_>, mut names: Vec<TableName>) -> Result<Self, DbErr> {
        names.sort();
        names.dedup();
        if names.is_empty() {
            return Ok(Self::default());
        }
        // One transaction, where each statement would otherwise get its own.
        let transaction = db.begin_reading().await?;
        let db = transaction.as_ref().map_or(db, Db::from);
        let tables = db.schema().describe_all(db, &names).await?;
        if let Some(transaction) = transaction {
            transaction.commit().await?;
        }
        Ok(Self(names.into_iter().zip(tables).collect()))
    }

    pub async fn of_registry(db: Db<'_>) -> Result<Self, DbErr> {
        Self::of(db, registry::fields().iter().map(|field| TableName::of(field.name())).collect())
            .await
    }

    pub fn find(&self, name: &ColumnName) -> Option<(&Table, &Column)> {
        let table = self.0.get(&TableName::of(name))?.as_ref()?;
        Some((table, table.column(&name.column)?))
    }

    pub(super) fn layouts(&self) -> BTreeMap<TableName, Layout> {
        self.0
            .iter()
            .filter_map(|(name, table)| Some((name.clone(), Layout::of(table.as_ref()?))))
            .collect()
    }

    /// Like `find`, if this role can look at the column's values.
    pub(super) fn readable(&self, name: &ColumnName) -> Option<(&Table, &Column)> {
        self.find(name).filter(|(table, column)| {
            column.readable && column.holds_values() && table.shows_only.is_none()
        })
    }
}
