//! The command on one Galera node, and writers on the others.
//!
//! `DBCRYPT_TEST_GALERA_PORTS` has the ports of two other nodes of the cluster under test.

use dbcrypt_test_support::entities::{link, user};
use dbcrypt_test_support::*;
use sea_orm::{ActiveModelTrait, ConnectionTrait, Database, EntityTrait, TransactionTrait};

use crate::application::{self, ROWS};
use crate::{at_port, on, seed};

database_tests!(
    a_transaction_on_another_node_cannot_commit_late: galera,
    the_state_lock_spans_the_nodes: galera,
    a_unique_column_changes_key_only_at_rest: galera,
    other_nodes_write_during_a_rotation: galera,
);

fn other_nodes(db: &TestDb) -> Vec<String> {
    provided("GALERA_PORTS").split(',').map(|port| at_port(db, port)).collect()
}

async fn a_transaction_on_another_node_cannot_commit_late(db: TestDb) {
    let nodes = other_nodes(&db);
    seed(&db, 3).await;
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, token text) COMMENT 'it''s kept'").await;
    let old = db.value("SELECT oauth_access_token FROM user_links").await;
    let mut open = Vec::new();
    for (node, insert) in nodes.iter().zip([
        format!("user_links VALUES (9, 'late', '{old}', NULL)"),
        format!("archive VALUES (1, '{old}')"),
    ]) {
        let transaction = Database::connect(node).await.unwrap().begin().await.unwrap();
        transaction.execute_unprepared(&format!("INSERT INTO {insert}")).await.unwrap();
        open.push(transaction);
    }
    let new = key();
    on(&db, &[&new, &db.key], "rotate --yes").expect(0, &["Galera", "safe to delete"]).await;
    for transaction in open {
        assert_fails(transaction.commit().await, &["Deadlock"]);
    }
    db.assert_links(3, &[&new]).await;
    assert_eq!(db.count("archive").await, 0);
    assert_has(&db.value("SHOW CREATE TABLE archive").await, &["COMMENT='it''s kept'"]);
}

async fn the_state_lock_spans_the_nodes(db: TestDb) {
    let nodes = other_nodes(&db);
    seed(&db, 1).await;
    // An open transaction that has changed the lock's row loses to a lock on another node.
    let rival = Database::connect(&nodes[0]).await.unwrap().begin().await.unwrap();
    rival.execute_unprepared("UPDATE dbcrypt_schema SET version = 7 WHERE id = 1").await.unwrap();
    db.init(&[&db.key]).await;
    assert_fails(rival.commit().await, &["Deadlock"]);
    assert_eq!(db.value("SELECT version FROM dbcrypt_schema").await, "1");
}

async fn a_unique_column_changes_key_only_at_rest(db: TestDb) {
    db.create(user::Entity).await;
    db.init(&[&db.key]).await;
    user::new("a@example.com").insert(db.db()).await.unwrap();
    dbcrypt::shutdown().await;
    let new = key();
    on(&db, &[&new, &db.key], "rotate --yes")
        .expect(1, &["users.email is unique", "Galera", "--atomic"])
        .await;
    db.assert_under("users", "email", &db.key).await;
    on(&db, &[&new, &db.key], "rotate --yes --atomic").expect(0, &["safe to delete"]).await;
    db.assert_under("users", "email", &new).await;
}

async fn other_nodes_write_during_a_rotation(db: TestDb) {
    let nodes = other_nodes(&db);
    seed(&db, ROWS).await;
    let (new, mut expected) = (key(), (1..=ROWS).map(|id| (id, link::sample(id))).collect());
    let keys = [&new, &db.key];
    let applications = [
        application::start(&nodes[0], 0, &keys).await,
        application::start(&nodes[1], 1, &keys).await,
    ];
    on(&db, &keys, "rotate --yes --batch-size 50").expect(0, &["safe to delete"]).await;
    for child in applications {
        application::stop(child, &mut expected).await;
    }
    let found =
        dbcrypt::testing::with_keys(new.into(), link::Entity::find().all(db.db())).await.unwrap();
    assert!(expected == found.into_iter().map(|link| (link.id, link)).collect());
}
