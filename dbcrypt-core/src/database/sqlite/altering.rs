//! Making a column able to hold ciphertext.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::cipher::format::Storage;
use crate::database::jobs::Altering;
use crate::database::statement::quote;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Altering for Sqlite {
    /// Only a `STRICT` table needs this. SQLite cannot change a type, so the column is replaced.
    async fn widen(
        &self,
        _: Db<'_>,
        table: &Table,
        column: &Column,
        _: Storage,
        _: u64,
    ) -> Result<Vec<String>, DbErr> {
        let (name, old, new) =
            (&table.quoted, &column.quoted, quote(BACKEND, &format!("{}_dbcrypt", column.name)));
        let constraint = if column.nullable { "" } else { " NOT NULL DEFAULT ''" };
        Ok(vec![
            format!("ALTER TABLE {name} ADD COLUMN {new} ANY{constraint}"),
            format!("UPDATE {name} SET {new} = {old}"),
            format!("ALTER TABLE {name} DROP COLUMN {old}"),
            format!("ALTER TABLE {name} RENAME COLUMN {new} TO {old}"),
        ])
    }
}
