//! Servers as they are packaged, with a role that owns its database and nothing else.

use dbcrypt::migration::RotateKeys;
use dbcrypt_test_support::*;
use sea_orm::TransactionTrait;
use sea_orm_migration::{MigrationTrait, SchemaManager};

use crate::own_server::{OwnServer, Product};
use crate::own_server_tests;

own_server_tests!(
    an_owner_gets_a_proof: postgres_13 | mariadb | mysql_8,
    status_awaits_a_standby_that_has_nothing: postgres_13,
    the_middle_of_a_chain_is_a_subscriber: postgres_13,
);

async fn an_owner_gets_a_proof(product: Product) {
    let version =
        (product == Product::MariaDb).then_some("--version=11.8.3-MariaDB-0+deb13u1 from Debian");
    let (server, old, new) = (OwnServer::start(product, version.as_slice()).await, key(), key());
    server
        .sql("CREATE TABLE t (id integer PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 'a')")
        .await;
    server.add_owner().await;
    server.as_owner(&[&old], "encrypt t.secret --yes").expect(0, &[]).await;
    server.as_owner(&[&new, &old], "rotate --yes").expect(0, &["safe to delete"]).await;
    server.as_owner(&[&new], "status --check").expect(0, &["safe to delete"]).await;
    server.as_owner(&[&new], &format!("forget {}", old.checksum())).expect(0, &["Forgotten"]).await;
}

async fn status_awaits_a_standby_that_has_nothing(product: Product) {
    let (server, old, new) = (OwnServer::start(product, &[]).await, key(), key());
    server.seed(&old).await;
    server.sql("SELECT pg_create_physical_replication_slot('idle')").await;
    let transaction = server.connect().await.begin().await.unwrap();
    let rotate = RotateKeys::new("test").catalog_only().keys(ring(&[&new, &old]));
    rotate.up(&SchemaManager::new(&transaction)).await.unwrap();
    transaction.commit().await.unwrap();
    let forget = format!("forget {}", old.checksum());
    let (status, _) = tokio::join!(
        server.as_admin(&[&new], "status --check").expect(1, &["standby idle has not caught up"]),
        server.as_admin(&[&new], &forget).expect(2, &["standby idle has not caught up", "--yes"]),
    );
    assert!(!status.all().contains("safe to delete"));
    server.sql(&status.advice("SELECT")).await;
    server.as_admin(&[&new], "status --check").expect(0, &["safe to delete"]).await;
}

/// It passes its tables on, as a server in two-way replication does.
async fn the_middle_of_a_chain_is_a_subscriber(product: Product) {
    let options = ["--wal_level=logical"];
    let (source, middle) =
        (OwnServer::start(product, &options).await, OwnServer::start(product, &options).await);
    let (old, new) = (key(), key());
    for server in [&source, &middle] {
        server.seed(&old).await;
        server.sql("CREATE PUBLICATION onward FOR TABLE t").await;
    }
    middle.add_owner().await;
    let connection =
        format!("host=127.0.0.1 port={} dbname=app user=postgres password=hunter2", source.port);
    middle.sql(&format!("CREATE SUBSCRIPTION feed CONNECTION '{connection}' PUBLICATION onward WITH (copy_data = false)")).await;
    middle.sql("SELECT pg_create_logical_replication_slot('next', 'pgoutput')").await;
    middle
        .as_owner(&[&new, &old], "rotate --yes --atomic")
        .expect(1, &["receives t from", "subscription feed"])
        .await;
    let address = format!("127.0.0.1:{}", source.port);
    let refused = middle.as_admin(&[&new, &old], "rotate --yes").expect(1, &[&address]).await;
    assert!(!refused.all().contains("hunter2"));
    middle.as_admin(&[&old], "verify").expect(0, &["The 1 value"]).await;

    middle.sql(&refused.advice("DROP SUBSCRIPTION")).await;
    middle.sql("SELECT pg_drop_replication_slot('next')").await;
    middle.as_owner(&[&new, &old], "rotate --yes").expect(0, &["safe to delete"]).await;
}
