//! Two operations cooperate, or the later one is refused and names the other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(also(oracle_mysql, galera);
    the_later_one_is_refused_and_names_the_other,
    other_columns_and_readers_go_on,
    one_that_is_stopped_writes_no_more,
    each_batch_checks_its_lease,
    a_killed_one_blocks_for_one_lease,
);

const ROWS: u64 = 600;
const LEASES: &str = "dbcrypt_work WHERE job = 'operations'";

/// An encryption of `t.a` that takes a minute.
async fn slow(db: &TestDb) -> EncryptColumns {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, a text, b text)").await;
    let rows: Vec<_> = (1..=ROWS).map(|id| format!("({id}, 'a', 'b')")).collect();
    db.sql(&format!("INSERT INTO t VALUES {}", rows.join(", "))).await;
    encrypt("t.a").keys(db.keys()).rate_limit(10).jobs(1)
}

async fn encrypted(db: &TestDb) -> u64 {
    db.count_under("t", "a", &db.key).await
}

/// Runs `work` in the middle of the slow encryption, and then returns how that one ends.
async fn beside_it(
    db: &TestDb,
    work: impl Future<Output = ()>,
) -> Result<Report, migration::Error> {
    let (stop, pool) = (Arc::new(AtomicBool::new(false)), db.connect().await);
    let first = slow(db).await.stop_when(stop.clone());
    let second = async {
        eventually(async || encrypted(db).await > 0).await;
        Box::pin(work).await;
        stop.store(true, Ordering::Relaxed);
    };
    tokio::join!(first.run(&pool), second).0
}

async fn the_later_one_is_refused_and_names_the_other(db: TestDb) {
    let work = async {
        let (newer, other) = (ring(&[&key(), &db.key]), ring(&[&key()]));
        let outcomes = [
            DecryptColumns::new("test").run(&db).await,
            RotateKeys::new("test").keys(newer.clone()).run(&db).await,
            RotateKeys::new("test").keys(newer.clone()).atomic().run(&db).await,
            RetireKey::new(db.key.checksum()).keys(newer).run(&db).await,
            PurgeUnreadable::new("test").keys(db.keys()).run(&db).await,
        ];
        for outcome in outcomes {
            let obstacle = refusal(outcome, "operation");
            assert_eq!(obstacle.fields["operation"], "encrypt");
            assert_has(&obstacle.message, &[&std::process::id().to_string()]);
        }
        // The key that it writes with is not lost, whatever the operator allows.
        let purge = PurgeUnreadable::new("test").keys(other).allow("stop-encrypt");
        let obstacle = refusal(purge.run(&db).await, "key_in_use");
        assert_eq!(obstacle.fields["key"], db.key.checksum().as_str());
        assert_eq!(obstacle.allow, None);
    };
    assert_fails(beside_it(&db, work).await, &["interrupted"]);
    assert_eq!((db.count("t WHERE a IS NOT NULL").await, db.count(LEASES).await), (ROWS, 0));
}

async fn other_columns_and_readers_go_on(db: TestDb) {
    let work = async {
        assert_eq!(encrypt("t.b").run(&db).await.unwrap().changed(), ROWS);
        assert_eq!(Status::new().run(&db).await.unwrap().columns.len(), 2);
        let dry = DecryptColumns::new("test").column("t.a").dry_run().run(&db).await.unwrap();
        assert_has(&dry.to_string(), &["would be refused while `encrypt` is running"]);
        DecryptColumns::new("test").column("t.b").run(&db).await.unwrap();
        assert_eq!(db.count(LEASES).await, 1);
    };
    assert_fails(beside_it(&db, work).await, &["interrupted"]);
    assert_eq!(db.count("t WHERE b = 'b'").await, ROWS);
}

async fn one_that_is_stopped_writes_no_more(db: TestDb) {
    let (first, pool) = (slow(&db).await, db.connect().await);
    let second = async {
        eventually(async || encrypted(&db).await > 0).await;
        DecryptColumns::new("test").allow("stop-encrypt").run(&db).await.unwrap();
    };
    refusal(tokio::join!(first.run(&pool), second).0, "lease_lost");
    assert_eq!(
        (
            db.count("t WHERE a = 'a'").await,
            db.count("dbcrypt_columns WHERE table_name = 't'").await
        ),
        (ROWS, 0)
    );
}

async fn each_batch_checks_its_lease(db: TestDb) {
    let (first, pool) = (slow(&db).await, db.connect().await);
    let evict = async {
        eventually(async || encrypted(&db).await > 0).await;
        eventually(async || db.try_sql(&format!("DELETE FROM {LEASES}")).await.is_ok()).await;
        encrypted(&db).await
    };
    let (outcome, then) = tokio::join!(first.run(&pool), evict);
    refusal(outcome, "lease_lost");
    // The one batch that had made its check may still commit.
    assert!(encrypted(&db).await <= then + 10 && then < ROWS - 10);
}

async fn a_killed_one_blocks_for_one_lease(db: TestDb) {
    let (first, pool) = (slow(&db).await, db.connect().await);
    tokio::select! {
        outcome = first.run(&pool) => panic!("{outcome:?}"),
        () = eventually(async || encrypted(&db).await > 0) => tokio::spawn(pool.clone().close()),
    };
    assert_eq!(db.count(LEASES).await, 1);
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!((db.count("t WHERE a = 'a'").await, db.count(LEASES).await), (ROWS, 0));
}
