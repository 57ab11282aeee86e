//! Asynchronous replicas and Group Replication, on MariaDB and MySQL.

use dbcrypt_test_support::*;

use crate::own_server::{OwnServer, Product};
use crate::own_server_tests;

own_server_tests!(
    a_replica_is_refused_awaited_and_can_take_over: mariadb | mysql_8,
    two_way_replication_rotates_atomically: mariadb,
    a_group_is_proven_with_one_primary: mysql_8,
);

async fn follow(replica: &OwnServer, source: &OwnServer) {
    let change = format!(
        "CHANGE MASTER TO MASTER_HOST = '127.0.0.1', MASTER_PORT = {}, MASTER_USER = 'root'",
        source.port
    );
    let oracle =
        change.replace("CHANGE MASTER", "CHANGE REPLICATION SOURCE").replace("MASTER_", "SOURCE_");
    replica
        .sql(&format!(
            "{}; START REPLICA",
            if source.product == Product::MySql { oracle } else { change }
        ))
        .await;
    eventually(async || {
        source.count("information_schema.processlist WHERE command = 'Binlog Dump'").await > 0
    })
    .await;
}

async fn pair(product: Product) -> (OwnServer, OwnServer) {
    let options = ["--log-bin=binlog", "--binlog-format=ROW", "--performance-schema=OFF"];
    let servers =
        (OwnServer::start(product, &options).await, OwnServer::start(product, &options).await);
    follow(&servers.1, &servers.0).await;
    servers
}

async fn a_replica_is_refused_awaited_and_can_take_over(product: Product) {
    let ((source, replica), keys) = (pair(product).await, [key(), key(), key(), key()]);
    let [first, second, third, fourth] = keys.each_ref();
    source.add_owner().await;
    source.seed(first).await;
    eventually(async || replica.count("dbcrypt_audit").await == 2).await;

    let address = format!("127.0.0.1:{}", source.port);
    replica
        .as_admin(&[second, first], "rotate --yes")
        .expect(1, &["receives t from", &address])
        .await;
    replica
        .as_owner(&[second, first], "rotate --yes")
        .expect(1, &["a source that this role may not see"])
        .await;
    replica.as_admin(&[first], "verify").expect(0, &["The 1 value"]).await;
    assert_eq!(replica.count("dbcrypt_audit").await, 2);

    // It has received everything, and applies nothing.
    replica.sql("STOP REPLICA SQL_THREAD").await;
    let lagging = format!(":{} has not caught up", replica.port);
    source.as_admin(&[second, first], "rotate --yes").expect(1, &[&lagging]).await;
    replica.sql("START REPLICA").await;
    source.as_admin(&[second, first], "rotate --yes").expect(0, &["safe to delete"]).await;
    replica.as_admin(&[second], "verify").expect(0, &["The 1 value"]).await;
    eventually(async || replica.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await == 1)
        .await;
    let status = replica.as_admin(&[second], "status --check").expect(1, &[&address]).await;
    assert!(!status.all().contains("safe to delete"));

    // An ordinary role is told which grants it lacks.
    let status = i32::from(product == Product::MariaDb);
    let blind =
        source.as_owner(&[third, second], "rotate --dry-run").expect(status, &[]).await.all();
    let grants =
        blind.split(" role ").find_map(|text| text.split_once(" on *.*").map(|(grants, _)| grants));
    source.sql(&format!("GRANT {} ON *.* TO owner@'127.0.0.1'", grants.expect(&blind))).await;
    source.as_owner(&[third, second], "rotate --yes").expect(0, &["safe to delete"]).await;
    replica.as_admin(&[third], "verify").expect(0, &[]).await;

    // The cut-over. A stopped replica is still one.
    eventually(async || replica.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await == 2)
        .await;
    eventually(async || replica.count("dbcrypt_work").await == 0).await;
    replica.sql("STOP REPLICA").await;
    let refused = replica.as_admin(&[fourth, third], "rotate --yes").expect(1, &[&address]).await;
    replica.sql(&refused.advice("STOP REPLICA")).await;
    replica.as_owner(&[fourth, third], "rotate --yes").expect(0, &["safe to delete"]).await;
}

async fn two_way_replication_rotates_atomically(product: Product) {
    let ((one, other), old, new) = (pair(product).await, key(), key());
    one.seed(&old).await;
    follow(&one, &other).await;
    one.as_admin(&[&new, &old], "rotate --yes").expect(1, &["both directions", "--atomic"]).await;
    one.as_admin(&[&new, &old], "rotate --yes --atomic").expect(0, &["safe to delete"]).await;
    other.as_admin(&[&new], "verify").expect(0, &["The 1 value"]).await;
}

async fn a_group_is_proven_with_one_primary(product: Product) {
    let options = [
        "--gtid-mode=ON",
        "--enforce-gtid-consistency",
        "--report-host=127.0.0.1",
        "--plugin-load-add=group_replication.so",
        "--group-replication-start-on-boot=OFF",
        "--group-replication-group-name=aaaaaaaa-bbbb-cccc-dddd-eeeeeeeeeeee",
        "--group-replication-communication-stack=MYSQL",
        "--group-replication-local-address=127.0.0.1:PORT",
        "--group-replication-single-primary-mode=OFF",
        "--group-replication-enforce-update-everywhere-checks",
    ];
    let (one, other) =
        (OwnServer::start(product, &options).await, OwnServer::start(product, &options).await);
    for (member, is_first) in [(&one, true), (&other, false)] {
        let seeds = format!("group_replication_group_seeds = '127.0.0.1:{}'", one.port);
        let start = "START GROUP_REPLICATION USER = 'root'";
        member
            .sql(&format!(
                "SET GLOBAL {seeds}, GLOBAL group_replication_bootstrap_group = {is_first}; {start}"
            ))
            .await;
    }
    let online = "performance_schema.replication_group_members WHERE member_state = 'ONLINE'";
    eventually(async || one.count(online).await == 2).await;
    let (old, new) = (key(), key());
    one.seed(&old).await;
    let refused = one.as_admin(&[&new, &old], "rotate --yes").expect(1, &["other primaries"]).await;
    one.sql(&refused.advice("SELECT")).await;
    let address = format!("127.0.0.1:{}, the primary", one.port);
    other.as_admin(&[&new, &old], "rotate --yes").expect(1, &[&address]).await;
    one.as_admin(&[&new, &old], "rotate --yes").expect(0, &["safe to delete"]).await;
    other.as_admin(&[&new], "verify").expect(0, &["The 1 value"]).await;
}
