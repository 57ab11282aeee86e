//! Clearing old plaintext on SQLite. Some builds keep samples of each index in `sqlite_stat4`.

use std::collections::BTreeMap;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::altering::text;
use super::{BACKEND, Sqlite};
use crate::database::jobs::Clearing;
use crate::database::statement::quote;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Clearing for Sqlite {
    async fn statements(
        &self,
        db: Db<'_>,
        tables: &[(&Table, Vec<&Column>)],
    ) -> Result<Vec<String>, DbErr> {
        let mut files = BTreeMap::<_, Vec<_>>::new();
        for (table, _) in tables {
            let schema = table.name.schema.as_deref().unwrap_or("main");
            files.entry(schema).or_default().push(text(&table.name.table));
        }
        let mut statements = Vec::new();
        for (schema, names) in files {
            let query =
                "SELECT 1 FROM pragma_table_list WHERE schema = ? AND name = 'sqlite_stat4'";
            let has_samples = !db.query::<i64>(query, vec![schema.into()]).await?.is_empty();
            let schema = quote(BACKEND, schema);
            statements.extend(has_samples.then(|| {
                format!("DELETE FROM {schema}.sqlite_stat4 WHERE tbl IN ({})", names.join(", "))
            }));
            statements.push(format!("VACUUM {schema}"));
        }
        statements.push("PRAGMA wal_checkpoint(TRUNCATE)".into());
        Ok(statements)
    }
}
