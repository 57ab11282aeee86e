//! Changing a table's definition.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Dependent;
use crate::cipher::format::Storage;
use crate::database::{Class, Column, Db, Table};

/// A column that has to hold other or longer values than it can.
pub struct Widening<'a> {
    pub column: &'a Column,
    pub storage: Storage,
    /// The longest value, in bytes.
    pub needed: u64,
    /// The longest that any value of its former type can be, once it is encrypted.
    pub room: u64,
}

#[async_trait]
pub trait Altering: Send + Sync {
    /// Whether the column's type takes values of this storage.
    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        matches!(
            (column.class, storage),
            (Class::Any(_), _) | (Class::Text, Storage::Text) | (Class::Binary, Storage::Binary)
        )
    }

    /// The objects that keep a column's type from changing.
    async fn blockers(
        &self,
        _db: Db<'_>,
        _table: &Table,
        _column: &Column,
    ) -> Result<Vec<Dependent>, DbErr> {
        Ok(Vec::new())
    }

    /// The statements that give the columns a type that is wide enough, and no narrower than it
    /// was. They keep the values, and all else that is declared of each column.
    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        columns: &[Widening<'_>],
    ) -> Result<Vec<String>, DbErr>;

    /// Whether a change of definition can be part of a larger transaction.
    fn is_transactional(&self) -> bool {
        true
    }

    /// Runs statements that change definitions, on one connection and, where the database can, all
    /// or none. Settings that they make end with them.
    async fn run(&self, db: Db<'_>, statements: &[String]) -> Result<(), DbErr> {
        let transaction = db.begin().await?;
        for statement in statements {
            Db::from(&transaction).run(statement).await?;
        }
        transaction.commit().await
    }
}
