use std::time::{Duration, Instant};

use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;

use crate::{Output, on, seed, signal};

database_tests!(also(galera, postgres18); every_value_survives_kill_9, ctrl_c_stops_cleanly, a_killed_workers_share_is_taken_over: postgres | mysql);

const ROWS: i32 = 2000;
const TOKEN: &str = "oauth_access_token";

/// `DBCRYPT_TEST_KILLS=50` is the full count.
async fn every_value_survives_kill_9(db: TestDb) {
    let kills = std::env::var("DBCRYPT_TEST_KILLS").map_or(6, |kills| kills.parse().unwrap());
    seed(&db, ROWS).await;
    let (mut random, mut old, mut killed, mut midway) = (Seeded(50), db.key.clone(), 0, 0);
    // How long a whole run takes here, so that the seeded fractions fall anywhere within one.
    let mut span = Duration::ZERO;
    while killed < kills {
        let (new, is_atomic) = (key(), killed % 2 == 1);
        let arguments = format!(
            "rotate --yes --json --batch-size 25 --rate-limit 5000 {}",
            if is_atomic { "--atomic" } else { "" }
        );
        let rotate = || on(&db, &[&new, &old], &arguments);
        let started = Instant::now();
        let mut child = rotate().spawn();
        if !span.is_zero() {
            tokio::time::sleep(span * random.below(1000) as u32 / 1000).await;
            child.start_kill().unwrap();
        }
        let first = Output::of(child).await;
        match first.code {
            0 => span = started.elapsed(),
            _ => killed += u32::from(first.check(-1, &[]).code == -1),
        }

        db.assert_links(ROWS, &[&new, &old]).await;
        let left = db.count_under("user_links", TOKEN, &old).await;
        assert!(
            !is_atomic || left == 0 || left == ROWS as u64,
            "an atomic rotation was left half done"
        );
        let is_retired = db
            .count(&format!(
                "dbcrypt_keys WHERE checksum = '{}' AND retired_at IS NOT NULL",
                old.checksum()
            ))
            .await
            == 1;
        assert!(left == 0 || !is_retired, "a key was retired while in use");
        midway += u32::from(left > 0 && left < ROWS as u64);

        let rerun = rotate().expect(0, &[]).await.json();
        // The server may still commit a batch that the killed process had sent.
        assert!(
            rerun["columns"][0]["changed"].as_u64().unwrap() <= left,
            "the rerun did more than was left"
        );
        db.assert_links(ROWS, &[&new]).await;
        old = new;
    }
    println!("{killed} kills, {midway} of them with the table half rotated");
}

async fn ctrl_c_stops_cleanly(db: TestDb) {
    seed(&db, ROWS).await;
    let new = key();
    let child = on(&db, &[&new, &db.key], "rotate --yes --json --rate-limit 100").spawn();
    eventually(async || db.count_under("user_links", TOKEN, &new).await > 0).await;
    signal(&child, "INT").await;
    let report = Output::of(child).await.check(1, &["interrupted"]).json();
    assert_eq!(report["columns"][0]["changed"], db.count_under("user_links", TOKEN, &new).await);
    on(&db, &[], "audit").expect(0, &["interrupted"]).await;
    db.assert_links(ROWS, &[&new, &db.key]).await;
}

async fn a_killed_workers_share_is_taken_over(db: TestDb) {
    seed(&db, ROWS).await;
    let new = key();
    let worker = |rate: u32| {
        on(
            &db,
            &[&new, &db.key],
            &format!("rotate --yes --json --jobs 2 --batch-size 10 --rate-limit {rate}"),
        )
        .spawn()
    };
    let mut doomed = worker(5);
    eventually(async || db.count_under("user_links", TOKEN, &new).await > 0).await;
    let survivors = [worker(400), worker(400)];
    eventually(async || db.count_under("user_links", TOKEN, &new).await > 300).await;
    doomed.kill().await.unwrap();
    assert!(db.count("dbcrypt_work WHERE share = 1").await == 1, "the dead worker had no share");

    let mut changed = 0;
    for survivor in survivors {
        let columns = Output::of(survivor).await.check(0, &[]).json()["columns"].take();
        let own: u64 = columns
            .as_array()
            .unwrap()
            .iter()
            .map(|column| column["changed"].as_u64().unwrap())
            .sum();
        assert!(own > 0, "the work was not shared");
        changed += own;
    }
    assert!(changed < link::values(ROWS));
    db.assert_links(ROWS, &[&new]).await;
    assert_eq!(db.count("dbcrypt_work").await, 0);
}
