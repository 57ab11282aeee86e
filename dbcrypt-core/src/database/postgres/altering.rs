//! Making a column able to hold ciphertext.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Postgres;
use crate::cipher::format::Storage;
use crate::database::jobs::Altering;
use crate::database::{Class, Column, Db, Table};

#[async_trait]
impl Altering for Postgres {
    async fn widen(
        &self,
        _: Db<'_>,
        table: &Table,
        column: &Column,
        storage: Storage,
        _: u64,
    ) -> Result<Vec<String>, DbErr> {
        let name = &column.quoted;
        let change = match (storage, column.class) {
            (Storage::Binary, _) => format!("bytea USING convert_to({name}::text, 'UTF8')"),
            (Storage::Text, Class::Binary) => format!("text USING convert_from({name}, 'UTF8')"),
            (Storage::Text, Class::Text) => "text".to_owned(),
            (Storage::Text, _) if column.declared == "boolean" => {
                format!("text USING {name}::int::text")
            }
            (Storage::Text, _) => format!("text USING {name}::text"),
        };
        Ok(vec![format!("ALTER TABLE {} ALTER COLUMN {name} TYPE {change}", table.quoted)])
    }
}
