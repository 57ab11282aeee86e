//! Clearing old plaintext on MySQL. Both servers can keep sample values in their statistics.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::MySql;
use crate::database::jobs::Clearing;
use crate::database::{Column, Db, Table};

#[async_trait]
impl Clearing for MySql {
    async fn statements(
        &self,
        db: Db<'_>,
        tables: &[(&Table, Vec<&Column>)],
    ) -> Result<Vec<String>, DbErr> {
        let is_mariadb = super::server::is_mariadb(db).await?;
        // As hex, a name means the same in every `sql_mode`.
        let text = |name: &str| match name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            true => format!("'{name}'"),
            false => format!("_utf8mb4 x'{}'", hex::encode(name)),
        };
        let mut statements = Vec::new();
        for (table, columns) in tables {
            let list = |spell: &dyn Fn(&Column) -> String| {
                columns.iter().map(|column| spell(column)).collect::<Vec<_>>().join(", ")
            };
            statements.push(match is_mariadb {
                true => format!(
                    "DELETE FROM mysql.column_stats WHERE db_name = {} AND table_name = {} AND column_name IN ({})",
                    text(table.name.schema.as_deref().unwrap_or_default()),
                    text(&table.name.table),
                    list(&|column| text(&column.name)),
                ),
                false => format!(
                    "ANALYZE TABLE {} DROP HISTOGRAM ON {}",
                    table.quoted,
                    list(&|column| column.quoted.clone())
                ),
            });
        }
        let own: Vec<_> = tables.iter().map(|(table, _)| table.quoted.as_str()).collect();
        statements.push(format!("OPTIMIZE TABLE {}", own.join(", ")));
        // `OPTIMIZE` leaves an Aria table alone unless it has gaps, so this one is made anew.
        statements.extend(is_mariadb.then(|| "ALTER TABLE mysql.column_stats FORCE".into()));
        Ok(statements)
    }
}
