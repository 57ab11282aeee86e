//! Replicas and clusters of MySQL and MariaDB.

mod replicas;
mod sources;

use async_trait::async_trait;
use sea_orm::{DbErr, QueryResult};

use super::MySql;
use super::server::{Globals, is_mariadb};
use crate::database::jobs::{Cluster, Feed, Replica, Replication};
use crate::database::{Db, Failure};

#[async_trait]
impl Replication for MySql {
    /// A cluster's size does not matter, since a node that is cut off may come back.
    async fn cluster(&self, db: Db<'_>) -> Result<Option<Cluster>, DbErr> {
        let set = Globals::variables(db, &["wsrep_provider", GROUP, SINGLE_PRIMARY]).await?;
        Ok(match (set.text("wsrep_provider"), set.text(GROUP), set.text(SINGLE_PRIMARY)) {
            ("" | "none", "", _) | ("" | "none", _, "ON") => None,
            ("" | "none", ..) => Some(Cluster::Group),
            _ => Some(Cluster::Galera),
        })
    }

    async fn feeds(&self, db: Db<'_>) -> Result<Vec<Feed>, DbErr> {
        sources::all(db, Flavour::of(db).await?).await
    }

    async fn behind(&self, db: Db<'_>, earlier: &[Replica]) -> Result<Vec<Replica>, DbErr> {
        replicas::behind(db, Flavour::of(db).await?, earlier).await
    }

    /// MariaDB counts its replicas for every role, and Oracle's MySQL does not.
    async fn lacks_grant(&self, db: Db<'_>) -> Result<Option<&'static str>, DbErr> {
        let is_blind = Flavour::of(db).await? == Flavour::Oracle
            && db.number("SELECT CAST(@@log_bin AS SIGNED)").await? != 0
            && show(db, "SHOW REPLICAS").await?.is_none();
        Ok(is_blind.then_some(Flavour::Oracle.grants()))
    }
}

const GROUP: &str = "group_replication_group_name";
const SINGLE_PRIMARY: &str = "group_replication_single_primary_mode";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Flavour {
    MariaDb,
    Oracle,
}

impl Flavour {
    async fn of(db: Db<'_>) -> Result<Self, DbErr> {
        Ok(if is_mariadb(db).await? { Self::MariaDb } else { Self::Oracle })
    }

    fn pick<T>(self, mariadb: T, oracle: T) -> T {
        if self == Self::MariaDb { mariadb } else { oracle }
    }

    /// What a role needs, on `*.*`, to see sources and replicas.
    fn grants(self) -> &'static str {
        self.pick(
            "REPLICA MONITOR, REPLICATION MASTER ADMIN",
            "REPLICATION CLIENT, REPLICATION SLAVE, PROCESS",
        )
    }
}

/// A row of a `SHOW` statement, whose columns differ in name and type between the servers.
struct Shown(QueryResult);

impl Shown {
    /// It takes Oracle's name for the column, and is empty if there is none.
    fn text(&self, column: &str) -> String {
        let is_wanted = |own: &String| own.replace("Master", "Source").eq_ignore_ascii_case(column);
        let Some(index) = self.0.column_names().iter().position(is_wanted) else {
            return String::new();
        };
        let row = &self.0;
        row.try_get_by_index::<String>(index)
            .or_else(|_| row.try_get_by_index::<u64>(index).map(|number| number.to_string()))
            .or_else(|_| row.try_get_by_index::<i64>(index).map(|number| number.to_string()))
            .unwrap_or_default()
    }
}

/// `None` if this role may not run it.
async fn show(db: Db<'_>, statement: &str) -> Result<Option<Vec<Shown>>, DbErr> {
    match db.fetch(db.sql(statement)).await {
        Ok(rows) => Ok(Some(rows.into_iter().map(Shown).collect())),
        Err(error) if Failure::of(db, &error) == Failure::Denied => Ok(None),
        Err(error) => Err(error),
    }
}

/// The other members of this server's group, if that has one primary. `None` if this role may not
/// list them.
async fn other_members(db: Db<'_>) -> Result<Option<Vec<Shown>>, DbErr> {
    let set = Globals::variables(db, &[GROUP, SINGLE_PRIMARY]).await?;
    if set.text(GROUP).is_empty() || set.text(SINGLE_PRIMARY) != "ON" {
        return Ok(Some(Vec::new()));
    }
    let members = "SELECT member_id AS id, member_host AS host, member_port AS port, member_role AS role
        FROM performance_schema.replication_group_members WHERE member_id NOT IN (@@server_uuid, '')";
    show(db, members).await
}
