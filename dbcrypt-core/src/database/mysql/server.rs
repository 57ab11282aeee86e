//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::MySql;
use crate::database::Db;
use crate::database::jobs::{Limits, Server};

/// Room in a packet for a statement's text and keys.
const PACKET_RESERVE: u64 = 16 << 10;

#[async_trait]
impl Server for MySql {
    async fn name(&self, db: Db<'_>) -> Result<String, DbErr> {
        let query = "SELECT DATABASE(), @@hostname, CAST(@@port AS SIGNED), VERSION()";
        let (database, host, port, version): (Option<String>, String, i64, String) =
            db.query(query, vec![]).await?.pop().unwrap_or_default();
        let product = if version.contains("MariaDB") { "MariaDB" } else { "MySQL" };
        Ok(format!("{} on {host}:{port} ({product})", database.unwrap_or_default()))
    }

    async fn foreign_encoding(&self, db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        let query = "SELECT @@character_set_client UNION SELECT @@character_set_connection UNION SELECT @@character_set_results";
        let mut charsets = db.query::<Option<String>>(query, vec![]).await?.into_iter();
        let foreign = charsets.find(|charset| charset.as_deref() != Some("utf8mb4"));
        Ok(foreign
            .map(|charset| (charset.unwrap_or("binary".into()), "connect with charset=utf8mb4")))
    }

    async fn limits(&self, db: Db<'_>) -> Result<Limits, DbErr> {
        let query = "SELECT CAST(@@max_allowed_packet AS SIGNED), CAST((@@sql_mode LIKE '%STRICT%') IS NOT TRUE AS SIGNED)";
        let (packet, lenient): (i64, i64) =
            db.query(query, vec![]).await?.pop().unwrap_or_default();
        let packet = packet.unsigned_abs();
        Ok(Limits {
            statement_bytes: packet - PACKET_RESERVE.min(packet / 2),
            lenient: lenient != 0,
        })
    }

    fn may_truncate(&self) -> bool {
        true
    }
}
