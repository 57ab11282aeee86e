//! How far this server's replicas have come.
//!
//! A source knows only what it has sent, and not what a replica has applied. So each replica is
//! asked, with this connection's account and TLS settings.

use sea_orm::DbErr;

use super::{Flavour, Globals, Shown, other_members, show};
use crate::database::Db;
use crate::database::jobs::Replica;
use crate::seaorm::drivers;

/// The replicas that are connected now. `None` if this role may not list them.
pub(super) async fn listed(db: Db<'_>, flavour: Flavour) -> Result<Option<Vec<Shown>>, DbErr> {
    show(db, flavour.pick("SHOW SLAVE HOSTS", "SHOW REPLICAS")).await
}

pub(super) async fn behind(
    db: Db<'_>,
    flavour: Flavour,
    earlier: &[Replica],
) -> Result<Vec<Replica>, DbErr> {
    let all = if earlier.is_empty() { find(db, flavour).await? } else { earlier.into() };
    let mut behind = Vec::new();
    for replica in all {
        if !replica.is_in_sight {
            behind.push(replica);
            continue;
        }
        match has_caught_up(db, &replica).await {
            Some(true) => {}
            Some(false) => behind.push(replica),
            None => {
                let remedy = "let this account connect to it at that address, which `report_host` and `report_port` set";
                behind.push(Replica { is_in_sight: false, remedy: remedy.into(), ..replica });
            }
        }
    }
    Ok(behind)
}

/// Each replica, named by its address. Its `goal` is a query that it answers with 1 once it has all
/// that is here now, and with NULL if it is another server than the one that was listed.
async fn find(db: Db<'_>, flavour: Flavour) -> Result<Vec<Replica>, DbErr> {
    if db.number("SELECT CAST(@@log_bin AS SIGNED)").await? == 0 {
        return Ok(Vec::new());
    }
    let unseen = |grants: &str| Replica {
        kind: "replica".into(),
        name: "unlisted".into(),
        is_in_sight: false,
        remedy: format!("grant this role {grants}"),
        goal: String::new(),
    };
    let everywhere = format!("{} on *.*", flavour.grants());
    let Some(members) = other_members(db).await? else {
        return Ok(vec![unseen("SELECT on performance_schema.replication_group_members")]);
    };
    let senders = "SELECT DISTINCT host FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'";
    let senders: Vec<String> = db.query(senders, vec![]).await?;
    let listed = listed(db, flavour).await?;
    let count = Globals::status(db, &["slaves_connected"]).await?.number("slaves_connected");
    if listed.is_none() && (count.is_some_and(|count| count > 0) || !senders.is_empty()) {
        return Ok(vec![unseen(&everywhere)]);
    }
    let listed = listed.unwrap_or_default();
    if listed.is_empty() && members.is_empty() {
        return Ok(Vec::new());
    }
    let Some(is_applied) = condition(db, flavour).await? else {
        return Ok(vec![unseen(&everywhere)]);
    };
    let hosts: Vec<_> = senders
        .iter()
        .map(|sender| sender.rsplit_once(':').map_or(&**sender, |(host, _)| host))
        .collect();
    let replica = |host: &str, port: &str, is_it: String| Replica {
        kind: "replica".into(),
        name: format!("{host}:{port}"),
        is_in_sight: true,
        remedy: "wait for it".into(),
        goal: format!("SELECT CAST(IF({is_it}, ({is_applied}) IS TRUE, NULL) AS SIGNED)"),
    };
    let mut replicas = Vec::new();
    for member in members {
        let is_it = format!("@@server_uuid = {}", literal(&member.text("id")));
        replicas.push(replica(&member.text("host"), &member.text("port"), is_it));
    }
    for own in listed {
        let is_it = format!("@@server_id = {}", own.text("Server_Id").parse::<u32>().unwrap_or(0));
        let (host, port) = (own.text("Host"), own.text("Port"));
        let mut found = replica(&host, &port, is_it.clone());
        // One that reports no host is at one of the addresses that replicas connect from.
        for candidate in hosts.iter().filter(|_| host.is_empty()) {
            found = replica(candidate, &port, is_it.clone());
            if has_caught_up(db, &found).await.is_some() {
                break;
            }
        }
        replicas.push(found);
    }
    Ok(replicas)
}

/// SQL that holds on a replica once it has applied all that is in this server's log now. `None` if
/// this role may not see the log's end.
async fn condition(db: Db<'_>, flavour: Flavour) -> Result<Option<String>, DbErr> {
    let position = flavour.pick(
        "SELECT @@gtid_binlog_pos",
        "SELECT @@global.gtid_executed FROM DUAL WHERE @@gtid_mode = 'ON'",
    );
    if let Some(position) =
        db.query::<String>(position, vec![]).await?.pop().as_deref().map(literal)
    {
        return Ok(Some(flavour.pick(
            format!("MASTER_GTID_WAIT({position}, 0) = 0"),
            format!("GTID_SUBSET({position}, @@global.gtid_executed)"),
        )));
    }
    let is_recent = db.number("SELECT CAST(0 /*!80200 + 1 */ AS SIGNED)").await? != 0;
    let end =
        show(db, if is_recent { "SHOW BINARY LOG STATUS" } else { "SHOW MASTER STATUS" }).await?;
    Ok(end.unwrap_or_default().first().map(|end| {
        let position: u64 = end.text("Position").parse().unwrap_or(u64::MAX);
        format!("SOURCE_POS_WAIT({}, {position}, 0.05) >= 0", literal(&end.text("File")))
    }))
}

fn literal(text: &str) -> String {
    format!("CONVERT(x'{}' USING utf8mb4)", hex::encode(text))
}

/// `None` if it cannot be asked.
async fn has_caught_up(db: Db<'_>, replica: &Replica) -> Option<bool> {
    let Db::Pool(pool) = db else { return None };
    let (host, port) = replica.name.rsplit_once(':')?;
    let connection = drivers::connect_like_mysql(pool, host, port.parse().ok()?).await?;
    let there = Db::from(&connection);
    let answer = there.fetch_as::<Option<i64>>(there.sql(&replica.goal)).await;
    let _ = connection.close().await;
    answer.ok()?.pop()?.map(|answer| answer != 0)
}
