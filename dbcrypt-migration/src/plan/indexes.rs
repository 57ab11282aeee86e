//! Whether a column has the database's index for search.

use dbcrypt_core::database::{Column, Db, Table};
use sea_orm::DbErr;

pub(crate) async fn has_index(db: Db<'_>, table: &Table, column: &Column) -> Result<bool, DbErr> {
    Ok(db.indexes().of(db, table).await?.iter().any(|index| index.uses.includes(&column.name)))
}
