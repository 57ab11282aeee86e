//! Rotations of managed keys beside three replicas under load, and with kills.

use std::collections::BTreeMap;
use std::time::Duration;

use dbcrypt::{Key, Keyring};
use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;
use sea_orm::EntityTrait;
use tokio::process::Child;

use crate::application::{self, ROWS, reach, stop};
use crate::{Cli, Output, at_port, list, rooted, seed};

database_tests!(also(galera, postgres18); three_replicas_fail_no_request);
database_tests!(every_value_survives_kills_at_every_step, another_instance_takes_over);

async fn managed(db: &TestDb) -> Key {
    let root = key();
    seed(db, ROWS).await;
    rooted(db, &root, "manage").env("DBCRYPT_KEYS", list(&[&db.key])).expect(0, &[]).await;
    root
}

fn replica(db: &TestDb, root: &Key, name: &str) -> Cli {
    let command = application::command(name).env("DATABASE_URL", &db.url).env("WRITERS", "3");
    command.env("DBCRYPT_ROOT_KEY", root.expose_base64())
}

async fn ready(replica: Cli) -> Child {
    let mut child = replica.spawn();
    reach(&mut child, "ready").await;
    child
}

async fn exported(db: &TestDb, root: &Key) -> Keyring {
    rooted(db, root, "export-keys --yes").expect(0, &[]).await.stdout.parse().unwrap()
}

async fn three_replicas_fail_no_request(db: TestDb) {
    let root = managed(&db).await;
    // On Galera, each has a node of its own.
    let ports = std::env::var("DBCRYPT_TEST_GALERA_PORTS").unwrap_or_default();
    let is_galera = std::env::var("DBCRYPT_TEST_GALERA_URL")
        .is_ok_and(|url| db.url.starts_with(url.trim_end_matches("mysql")));
    let mut nodes = ports.split(',').filter(|_| is_galera).map(|port| at_port(&db, port));
    let mut replicas = Vec::new();
    for number in 0..3 {
        let replica = replica(&db, &root, &format!("web-{number}")).env("LEASE", "12");
        replicas
            .push(ready(replica.env("DATABASE_URL", nodes.next().unwrap_or(db.url.clone()))).await);
    }
    rooted(&db, &root, "rotate --generate --yes").expect(0, &["proven to be out of use"]).await;

    let mut expected: BTreeMap<_, _> = (1..=ROWS).map(|id| (id, link::sample(id))).collect();
    for replica in replicas {
        stop(replica, &mut expected).await;
    }
    let new = exported(&db, &root).await.first().clone();
    assert_ne!(new.checksum(), db.key.checksum());
    let stored =
        dbcrypt::testing::with_keys(new.into(), link::Entity::find().all(db.db())).await.unwrap();
    assert!(
        stored.into_iter().map(|link| (link.id, link)).collect::<BTreeMap<_, _>>() == expected,
        "an update was lost"
    );
}

/// How far the rotation from the newest key but one has come: 1 staged, 2 writing, 3 closed, 4 rewriting.
async fn step(db: &TestDb, old: &Key) -> u64 {
    let newest =
        "SELECT checksum, writes_since FROM dbcrypt_managed_keys ORDER BY key_number DESC LIMIT 1";
    let (newest, old_name) = (db.value(newest).await, old.checksum());
    let is_closed = db
        .count(&format!("dbcrypt_keys WHERE checksum = '{old_name}' AND closed_by IS NOT NULL"))
        .await
        == 1;
    match () {
        () if newest.starts_with(old_name.as_str()) => 0,
        () if newest.ends_with("NULL") => 1,
        () if !is_closed => 2,
        () if db.count_under("user_links", "oauth_access_token", old).await > ROWS as u64 / 2 => 3,
        () => 4,
    }
}

/// The command and a replica are killed once at each step of one rotation, at a seeded moment.
/// `DBCRYPT_TEST_MANAGED_KILLS=10` is the full count of rotations.
async fn every_value_survives_kills_at_every_step(db: TestDb) {
    let rotations =
        std::env::var("DBCRYPT_TEST_MANAGED_KILLS").map_or(1, |count| count.parse().unwrap());
    let (root, mut random) = (managed(&db).await, Seeded(27));
    let mut survivor = ready(replica(&db, &root, "web-0")).await;
    let rotate = || rooted(&db, &root, "rotate --generate --yes --batch-size 50 --rate-limit 600");
    for rotation in 0..rotations {
        let old = exported(&db, &root).await.first().clone();
        for goal in 1..=4 {
            let (mut doomed, mut command) =
                (ready(replica(&db, &root, "web-1")).await, rotate().spawn());
            eventually(async || step(&db, &old).await >= goal).await;
            tokio::time::sleep(Duration::from_millis(random.below(200))).await;
            command.kill().await.unwrap();
            doomed.kill().await.unwrap();
            rooted(&db, &root, "verify").expect(0, &["values decrypt"]).await;
            assert!(survivor.try_wait().unwrap().is_none(), "{}", Output::of(survivor).await.all());
        }
        rooted(&db, &root, "rotate --generate --if-older-than 1d --yes").expect(0, &[]).await;
        assert_eq!(db.count("dbcrypt_managed_keys").await, rotation + 2);
        db.assert_under("user_links", "oauth_access_token", exported(&db, &root).await.first())
            .await;
        rooted(&db, &root, "status --check").expect(0, &[]).await;
    }
    stop(survivor, &mut BTreeMap::new()).await;
}

async fn another_instance_takes_over(db: TestDb) {
    let root = managed(&db).await;
    db.sql("UPDATE dbcrypt_managed_keys SET writes = 1073741824").await;
    let rotating = |name| ready(replica(&db, &root, name).env("ROTATE_EVERY", "86400"));
    let mut first = rotating("web-0").await;
    eventually(async || step(&db, &db.key).await >= 1).await;
    let second = rotating("web-1").await;
    first.kill().await.unwrap();
    eventually(async || step(&db, &db.key).await >= 2).await;
    eventually(async || {
        db.count("dbcrypt_audit WHERE operation = 'rotate' AND outcome = 'done'").await == 1
    })
    .await;
    stop(second, &mut BTreeMap::new()).await;
    assert_eq!(db.count("dbcrypt_managed_keys").await, 2);
    rooted(&db, &root, "status --check").expect(0, &["proven to be out of use"]).await;
}
