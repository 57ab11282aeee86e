//! A PostgreSQL primary with a standby, and the server under test as its subscriber.
//!
//! `DBCRYPT_TEST_REPLICA_PORTS` has the ports of that primary and that standby.

use dbcrypt::Key;
use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;
use sea_orm::{ConnectionTrait, Database, DatabaseConnection};

use crate::{Cli, at_port, on, rooted};

database_tests!(replicas_are_awaited_named_and_can_take_over: postgres18);

const TABLE: &str = "CREATE TABLE t (id integer PRIMARY KEY, secret text)";

async fn run(server: &DatabaseConnection, sql: &str) {
    server.execute_unprepared(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
}

/// One test, since a paused standby holds up every rotation of its primary.
async fn replicas_are_awaited_named_and_can_take_over(db: TestDb) {
    let ports = provided("REPLICA_PORTS");
    let urls: Vec<_> = ports.split(',').map(|port| at_port(&db, port)).collect();
    let server =
        async |url: &str| Database::connect(url.replace(&db.name, "postgres")).await.unwrap();
    run(&server(&urls[0]).await, &format!("CREATE DATABASE {}", db.name)).await;
    let (primary, standby) = (Database::connect(&urls[0]).await.unwrap(), server(&urls[1]).await);
    let at = |index: usize, keys: &[&Key], arguments: &str| -> Cli {
        on(&db, keys, arguments).env("DATABASE_URL", &urls[index])
    };
    let (first, second, third, fourth) = (&db.key, &key(), &key(), &key());
    run(&primary, &format!("{TABLE}; INSERT INTO t VALUES (1, 'a')")).await;
    at(0, &[first], "encrypt t.secret --yes").expect(0, &[]).await;

    // A standby that lags.
    eventually(async || {
        at(1, &[first], "verify").with_input("").await.all().contains("The 1 value")
    })
    .await;
    run(&standby, "SELECT pg_wal_replay_pause()").await;
    let lagging = at(0, &[second, first], "rotate --yes").with_input("").await;
    run(&standby, "SELECT pg_wal_replay_resume()").await;
    lagging.check(1, &["standby the_standby has not caught up"]);
    at(0, &[second, first], "rotate --yes").expect(0, &["safe to delete"]).await;
    at(1, &[third, second], "rotate --yes")
        .expect(1, &["this server is a standby", ports.split(',').next().unwrap()])
        .await;
    let status = at(1, &[second], "status").expect(0, &["this server is a standby"]).await;
    assert!(!status.all().contains("safe to delete"));
    let on_standby = Database::connect(&urls[1]).await.unwrap();
    assert_fails(
        dbcrypt::init(&on_standby, second.clone().into()).await,
        &["standby", "init_read_only"],
    );

    // A managed key does not write until the standby has it.
    run(&primary, &format!("CREATE DATABASE {}_managed", db.name)).await;
    let (url, root) = (format!("{}_managed", urls[0]), key());
    let managed = |arguments| rooted(&db, &root, arguments).env("DATABASE_URL", &url);
    managed("manage").expect(0, &[]).await;
    run(&standby, "SELECT pg_wal_replay_pause()").await;
    let lagging = managed("rotate --generate --yes").with_input("").await;
    run(&standby, "SELECT pg_wal_replay_resume()").await;
    lagging.check(1, &["does not write yet", "the_standby has not been seen to have it"]);
    managed("rotate --generate --yes").expect(0, &["proven to be out of use"]).await;
    assert_eq!(managed("export-keys --yes").expect(0, &[]).await.stdout.split(',').count(), 2);

    // A subscriber that is switched off.
    db.sql(TABLE).await;
    db.create(link::Entity).await;
    dbcrypt::testing::with_keys(db.keys(), db.init(&[first])).await;
    db.sql("TRUNCATE dbcrypt_keys, dbcrypt_columns, dbcrypt_instances, dbcrypt_audit, dbcrypt_schema RESTART IDENTITY").await;
    run(&primary, "CREATE PUBLICATION everything FOR ALL TABLES").await;
    db.sql(&format!(
        "CREATE SUBSCRIPTION forth CONNECTION '{}' PUBLICATION everything WITH (origin = none)",
        urls[0]
    ))
    .await;
    eventually(async || db.count("pg_subscription_rel WHERE srsubstate <> 'r'").await == 0).await;
    db.sql("ALTER SUBSCRIPTION forth DISABLE").await;
    eventually(async || {
        db.count("pg_stat_subscription WHERE subname = 'forth' AND pid IS NOT NULL").await == 0
    })
    .await;
    at(0, &[third, second], "rotate --yes")
        .expect(1, &["subscriber forth has not caught up"])
        .await;
    db.sql("ALTER SUBSCRIPTION forth ENABLE").await;
    at(0, &[third, second], "rotate --yes").expect(0, &["safe to delete"]).await;
    db.assert_under("t", "secret", third).await;
    on(&db, &[fourth, third], "rotate --yes")
        .expect(1, &["receives t from", "subscription forth"])
        .await;

    // Both directions.
    db.sql("CREATE PUBLICATION back FOR TABLE t").await;
    run(&primary, &format!("CREATE SUBSCRIPTION back CONNECTION '{}' PUBLICATION back WITH (origin = none, copy_data = false)", db.url)).await;
    at(0, &[fourth, third], "rotate --yes")
        .expect(1, &["t is replicated in both directions", "--atomic"])
        .await;
    run(&primary, "DROP SUBSCRIPTION back").await;

    // The cut-over. The audit trail has come across, and its sequence has not.
    eventually(async || db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await == 2).await;
    db.sql("ALTER SUBSCRIPTION forth DISABLE").await;
    db.execute_unprepared("DROP SUBSCRIPTION forth").await.unwrap();
    let entries = db.count("dbcrypt_audit").await;
    on(&db, &[fourth, third], "rotate --yes").expect(0, &["safe to delete"]).await;
    assert_eq!(db.count("dbcrypt_audit").await, entries + 2);
}
