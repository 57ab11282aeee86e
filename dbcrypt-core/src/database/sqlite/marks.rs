//! A unique column in the order of its bytes.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::{BACKEND, Sqlite};
use crate::database::jobs::{LeadingIndex, Marks};
use crate::database::statement::quote;
use crate::database::{Column, Db, Table};

const INDEXES: &str = "
    SELECT l.name, NOT l.partial AND NOT EXISTS (
        SELECT 1 FROM pragma_index_xinfo(l.name, t.schema) WHERE upper(coll) <> 'BINARY')
    FROM (SELECT ? AS name, ? AS schema) t, pragma_index_list(t.name, t.schema) l, pragma_index_info(l.name, t.schema) i
    WHERE i.seqno = 0 AND i.name = ?";

#[async_trait]
impl Marks for Sqlite {
    async fn indexes(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
    ) -> Result<Vec<LeadingIndex>, DbErr> {
        // A connection learns of the others' DDL only when it reads.
        let (transaction, master) = (db.snapshot().await?, table.name.sibling("sqlite_master"));
        let db = Db::from(&transaction);
        db.number(format!("SELECT count(*) FROM {}", master.quoted(BACKEND))).await?;
        let names = vec![
            (&table.name.table).into(),
            table.name.schema.clone().into(),
            (&column.name).into(),
        ];
        let rows: Vec<(String, i64)> = db.query(INDEXES, names).await?;
        transaction.commit().await?;
        Ok(rows
            .into_iter()
            .map(|(name, usable)| LeadingIndex { name, is_usable: usable != 0 })
            .collect())
    }

    async fn create_index(
        &self,
        db: Db<'_>,
        (table, column): (&Table, &Column),
        name: &str,
    ) -> Result<(), DbErr> {
        let statement = format!(
            "CREATE INDEX IF NOT EXISTS {} ON {} ({} COLLATE BINARY)",
            table.name.sibling(name).quoted(BACKEND),
            quote(BACKEND, &table.name.table),
            column.quoted
        );
        db.altering().run(db, &[statement]).await
    }

    async fn drop_index(&self, db: Db<'_>, table: &Table, name: &str) -> Result<(), DbErr> {
        let statement =
            format!("DROP INDEX IF EXISTS {}", table.name.sibling(name).quoted(BACKEND));
        db.altering().run(db, &[statement]).await
    }

    fn through(&self, table: &Table, index: &str) -> String {
        format!("{} AS t INDEXED BY {}", table.quoted, quote(BACKEND, index))
    }
}
