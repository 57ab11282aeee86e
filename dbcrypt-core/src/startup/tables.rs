//! The tables that a start looks at.

use std::collections::BTreeMap;

use sea_orm::DbErr;

use crate::database::{Column, Db, Table, TableName};
use crate::{ColumnName, registry};

/// Tables, each described once.
#[derive(Default)]
pub struct Tables(BTreeMap<TableName, Option<Table>>);

impl Tables {
    pub async fn of(db: Db<'_>, names: Vec<TableName>) -> Result<Self, DbErr> {
        // One transaction, where each statement would otherwise get its own.
        let (mut tables, transaction) = (BTreeMap::new(), db.begin_reading().await?);
        let db = transaction.as_ref().map_or(db, Db::from);
        for name in names {
            if let std::collections::btree_map::Entry::Vacant(slot) = tables.entry(name) {
                let table = db.schema().describe(db, slot.key()).await?;
                slot.insert(table);
            }
        }
        if let Some(transaction) = transaction {
            transaction.commit().await?;
        }
        Ok(Self(tables))
    }

    pub async fn of_registry(db: Db<'_>) -> Result<Self, DbErr> {
        Self::of(db, registry::fields().iter().map(|field| TableName::of(field.name())).collect())
            .await
    }

    pub fn find(&self, name: &ColumnName) -> Option<(&Table, &Column)> {
        let table = self.0.get(&TableName::of(name))?.as_ref()?;
        Some((table, table.column(&name.column)?))
    }

    /// Like `find`, if this role can look at the column's values.
    pub(super) fn readable(&self, name: &ColumnName) -> Option<(&Table, &Column)> {
        self.find(name).filter(|(table, column)| {
            column.readable && column.holds_values() && table.shows_only.is_none()
        })
    }
}
