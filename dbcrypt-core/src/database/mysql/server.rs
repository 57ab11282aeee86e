//! The server, and those of its settings that bear on values.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::MySql;
use crate::database::Db;
use crate::database::jobs::{Deployment, Limits, Server};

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

    async fn deployment(&self, db: Db<'_>) -> Result<Deployment, DbErr> {
        let (version, comment): (String, Option<String>) = db
            .query("SELECT VERSION(), @@version_comment", vec![])
            .await?
            .pop()
            .unwrap_or_default();
        let comment = comment.unwrap_or_default();
        // The cluster's size does not matter, since a node that is cut off may come back.
        let galera: Vec<(String, String)> =
            db.query("SHOW GLOBAL VARIABLES LIKE 'wsrep_provider'", vec![]).await?;
        Ok(Deployment {
            unknown: (!is_known(&version, &comment)).then(|| format!("{version} ({comment})")),
            is_standby: false,
            is_cluster: galera
                .iter()
                .any(|(_, provider)| !["", "none"].contains(&provider.as_str())),
        })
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

pub(super) async fn is_mariadb(db: Db<'_>) -> Result<bool, DbErr> {
    Ok(db.number("SELECT CAST(VERSION() LIKE '%MariaDB%' AS SIGNED)").await? != 0)
}

/// The words that MySQL, MariaDB, Percona, their packagers and their hosts put into a version.
const KNOWN_WORDS: [&str; 17] = [
    "mariadb",
    "maria",
    "mysql",
    "log",
    "debug",
    "commercial",
    "enterprise",
    "advanced",
    "cloud",
    "google",
    "azure",
    "rds",
    "ubuntu",
    "ubu",
    "deb",
    "bpo",
    "cll",
];
const KNOWN_MAKERS: [&str; 13] = [
    "mysql community",
    "mysql enterprise",
    "mariadb",
    "percona",
    "source distribution",
    "debian",
    "ubuntu",
    "google",
    "homebrew",
    "freebsd",
    "amazon",
    "alpine",
    "conda-forge",
];

/// Other servers speak this protocol, and claim one of these versions with a word of their own.
fn is_known(version: &str, comment: &str) -> bool {
    let (version, comment) = (version.to_lowercase(), comment.to_lowercase());
    let major: u32 = version.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0);
    let mut words = version.split(|c: char| !c.is_ascii_alphabetic()).filter(|word| word.len() > 2);
    // Aurora's comment is a commit's hash.
    let is_known_maker = KNOWN_MAKERS.iter().any(|maker| comment.contains(maker))
        || comment.chars().all(|c| c.is_ascii_hexdigit());
    major >= 8
        && words.all(|word| KNOWN_WORDS.contains(&word) || word == "lve")
        && is_known_maker
        && !comment.contains("compatible")
}

#[cfg(test)]
mod tests {
    #[test]
    fn lookalikes_are_not_known() {
        let known = |(version, comment)| super::is_known(version, comment);
        let ours = [
            ("10.11.19-MariaDB-0+deb12u1-log", "Debian 12"),
            ("11.4.2-MariaDB-ubu2404", "mariadb.org binary distribution"),
            ("8.4.3", "MySQL Community Server - GPL"),
            ("8.0.39", "Source distribution"),
            ("8.4.2", "conda-forge"),
            ("8.0.36", "a4d2f1c9"),
            ("8.0.31-google", "(Google)"),
            ("8.0.40-0ubuntu0.24.04.1", "(Ubuntu)"),
        ];
        assert!(ours.into_iter().all(known));
        let others = [
            (
                "8.0.11-TiDB-v8.5.0",
                "TiDB Server (Apache License 2.0) Community Edition, MySQL 8.0 compatible",
            ),
            ("5.7.25", "OceanBase_CE 4.3.5"),
            ("8.0.30", "OceanBase 4.4"),
            ("8.0.30-Vitess", "Version: 19.0.0"),
        ];
        assert!(!others.into_iter().any(known));
    }
}
