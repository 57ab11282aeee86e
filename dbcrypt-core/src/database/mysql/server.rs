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

    async fn short_name(&self, db: Db<'_>) -> Result<String, DbErr> {
        Ok(db
            .query::<Option<String>>("SELECT DATABASE()", vec![])
            .await?
            .pop()
            .flatten()
            .unwrap_or_default())
    }

    async fn foreign_encoding(&self, db: Db<'_>) -> Result<Option<(String, &'static str)>, DbErr> {
        let query = "SELECT @@character_set_client UNION SELECT @@character_set_connection UNION SELECT @@character_set_results";
        let mut charsets = db.query::<Option<String>>(query, vec![]).await?.into_iter();
        let foreign = charsets.find(|charset| charset.as_deref() != Some("utf8mb4"));
        Ok(foreign
            .map(|charset| (charset.unwrap_or("binary".into()), "connect with charset=utf8mb4")))
    }

    async fn unknown(&self, db: Db<'_>) -> Result<Option<String>, DbErr> {
        let (version, comment): (String, Option<String>) = db
            .query("SELECT VERSION(), @@version_comment", vec![])
            .await?
            .pop()
            .unwrap_or_default();
        let name = format!("{version} ({})", comment.unwrap_or_default());
        if is_lookalike(&name) {
            return Ok(Some(name));
        }
        // The proof rests on InnoDB and on the server around it. A real one has a buffer pool.
        let pages = "innodb_buffer_pool_pages_total";
        let has_innodb =
            Globals::status(db, &[pages]).await?.number(pages).is_some_and(|pages| pages > 0);
        Ok((!has_innodb).then_some(name))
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

    fn copies_subqueries(&self) -> bool {
        true
    }

    fn may_truncate(&self) -> bool {
        true
    }
}

/// Only MariaDB runs what stands in such a comment.
pub(super) async fn is_mariadb(db: Db<'_>) -> Result<bool, DbErr> {
    Ok(db.number("SELECT CAST(0 /*M! + 1 */ AS SIGNED)").await? != 0)
}

/// Whether it is too old, or names a product that may pass our questions on to one of its shards.
fn is_lookalike(name: &str) -> bool {
    let products = ["tidb", "vitess", "oceanbase", "singlestore", "tddl", "shardingsphere", "dolt"];
    let name = name.to_lowercase();
    let major: u32 = name.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0);
    major < 8 || products.iter().any(|product| name.contains(product))
}

/// Some of the server's variables or counters, by their names in lower case. Asking for one that
/// the server lacks is no error, and takes no grant.
pub(super) struct Globals(Vec<(String, Option<String>)>);

impl Globals {
    pub async fn variables(db: Db<'_>, names: &[&str]) -> Result<Self, DbErr> {
        Self::show(db, "VARIABLES", names).await
    }

    pub async fn status(db: Db<'_>, names: &[&str]) -> Result<Self, DbErr> {
        Self::show(db, "STATUS", names).await
    }

    async fn show(db: Db<'_>, what: &str, names: &[&str]) -> Result<Self, DbErr> {
        let query =
            format!("SHOW GLOBAL {what} WHERE LOWER(Variable_name) IN ('{}')", names.join("', '"));
        db.query(&query, vec![]).await.map(Self)
    }

    /// It is empty if the server lacks it.
    pub fn text(&self, name: &str) -> &str {
        let found = self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
        found.and_then(|(_, value)| value.as_deref()).unwrap_or_default()
    }

    /// Without its fraction.
    pub fn number(&self, name: &str) -> Option<u64> {
        self.text(name).split('.').next()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_packager_makes_no_lookalike() {
        for name in [
            "11.8.3-MariaDB-0+deb13u1 from Debian (-- Please help get to 10k stars)",
            "8.0.40-0ubuntu0.24.04.1 ((Ubuntu))",
            "8.0.36 (a4d2f1c9)",
        ] {
            assert!(!super::is_lookalike(name), "{name}");
        }
        for name in
            ["8.0.11-TiDB-v8.5.0 ()", "8.0.30 (OceanBase 4.4)", "8.0.30-Vitess ()", "5.7.44 ()"]
        {
            assert!(super::is_lookalike(name), "{name}");
        }
    }
}
