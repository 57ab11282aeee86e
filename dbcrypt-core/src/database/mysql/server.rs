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
    async fn limits(&self, db: Db<'_>) -> Result<Limits, DbErr> {
        let query = "SELECT CAST(@@max_allowed_packet AS SIGNED), CAST(@@sql_mode NOT LIKE '%STRICT%' AS SIGNED)";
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
