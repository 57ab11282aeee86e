//! The server, and those of its settings that bear on values.

use std::path::PathBuf;

use async_trait::async_trait;
use sea_orm::DbErr;

use super::Sqlite;
use crate::database::Db;
use crate::database::jobs::Server;

#[async_trait]
impl Server for Sqlite {
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let query = "SELECT coalesce(nullif(file, ''), ':memory:') || ' (SQLite)' FROM pragma_database_list WHERE name = 'main'";
        Ok(db.query(query, vec![]).await?.pop().unwrap_or_default())
    }

    async fn short_name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let file = self.file(db).await?;
        let name = file.as_deref().and_then(|file| file.file_name());
        Ok(name.map_or(":memory:".into(), |name| name.to_string_lossy().into()))
    }

    async fn file(&self, db: Db<'_>) -> Result<Option<PathBuf>, DbErr> {
        let query = "SELECT file FROM pragma_database_list WHERE name = 'main' AND file <> ''";
        // A path that is not UTF-8 comes back garbled, and would not lead to the file.
        let name = db.query::<Vec<u8>>(query, vec![]).await?.pop();
        Ok(name.and_then(|name| String::from_utf8(name).ok()).map(Into::into))
    }

    async fn foreign_encoding(&self, db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        let query = "SELECT encoding FROM pragma_encoding WHERE encoding <> 'UTF-8'";
        let remedy = "copy it to a UTF-8 file: sqlite3 OLD.db .dump | sqlite3 NEW.db";
        Ok(db.query(query, vec![]).await?.pop().map(|encoding| (encoding, remedy)))
    }
}

/// The names of the main database and the attached ones, if they are files.
pub(super) async fn files(db: Db<'_>) -> Result<Vec<String>, DbErr> {
    db.query("SELECT name FROM pragma_database_list WHERE file <> '' AND name <> 'temp'", vec![])
        .await
}
