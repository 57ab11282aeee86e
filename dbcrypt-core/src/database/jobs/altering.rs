//! Making a column able to hold ciphertext.

use async_trait::async_trait;
use sea_orm::DbErr;

use crate::cipher::format::Storage;
use crate::database::{Class, Column, Db, Table};

#[async_trait]
pub trait Altering: Send + Sync {
    /// Whether the column's type takes values of this storage.
    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        matches!(
            (column.class, storage),
            (Class::Any, _) | (Class::Text, Storage::Text) | (Class::Binary, Storage::Binary)
        )
    }

    /// The statements that make a column able to hold stored values of `needed` bytes.
    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        storage: Storage,
        needed: u64,
    ) -> Result<Vec<String>, DbErr>;
}
