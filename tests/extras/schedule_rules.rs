use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use dbcrypt::schedule::{self, Clock, CreateCryptoKeys, Feature, Schedule};

use crate::prelude::*;

database_tests!(
    a_successor_comes_an_hour_ahead,
    a_late_successor_gives_half_an_hour_of_notice,
    a_secret_is_wiped_and_its_row_stays,
    a_feature_without_a_usable_key_gets_one_now,
    rotation_covers_the_table,
    a_failed_audit_undoes_the_creation,
    a_limit_on_rows_hides_no_key: mysql,
);

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// In 2039, where MySQL's `timestamp` has ended.
pub const EPOCH: i64 = 2_200_000_000;

/// A clock that a test sets, in seconds from [`EPOCH`].
#[derive(Clone, Default)]
pub struct Time(Arc<AtomicI64>);

impl Time {
    pub fn set(&self, seconds: i64) {
        self.0.store(seconds, Ordering::Relaxed);
    }

    pub fn clock(&self) -> Clock {
        let time = self.0.clone();
        Clock::new(move || {
            chrono::DateTime::from_timestamp(EPOCH + time.load(Ordering::Relaxed), 0).unwrap()
        })
    }
}

pub fn seconds(seconds: i64) -> Duration {
    Duration::from_secs(seconds as u64)
}

/// Runs a pass for a feature with five-minute tokens, and returns its rows as sequence, start and end.
async fn pass_at(db: &TestDb, now: i64, duration: i64) -> Vec<(i32, i64, Option<i64>)> {
    let time = Time::default();
    time.set(now);
    let schedule = Schedule::new([Feature::signing("app", seconds(5 * MINUTE)).unwrap()]).unwrap();
    schedule.key_duration(seconds(duration)).unwrap().clock(time.clock()).pass(db).await.unwrap();
    let keys = schedule::list(db)
        .await
        .unwrap()
        .into_iter()
        .filter(|key| key.feature == "app" && key.has_secret);
    keys.map(|key| {
        (
            key.sequence,
            key.starts_at.timestamp() - EPOCH,
            key.deletes_at.map(|at| at.timestamp() - EPOCH),
        )
    })
    .collect()
}

const TAIL: i64 = 5 * MINUTE + HOUR;

async fn a_successor_comes_an_hour_ahead(db: TestDb) {
    assert_eq!(pass_at(&db, 0, DAY).await, [(1, 0, None)]);
    assert_eq!(pass_at(&db, DAY - HOUR - 1, DAY).await, [(1, 0, None)]);
    let rotated = [(1, 0, Some(DAY + TAIL)), (2, DAY, None)];
    assert_eq!(pass_at(&db, DAY - HOUR, DAY).await, rotated);
    assert_eq!(pass_at(&db, DAY, DAY).await, rotated);
}

async fn a_late_successor_gives_half_an_hour_of_notice(db: TestDb) {
    pass_at(&db, 0, DAY).await;
    assert_eq!(
        pass_at(&db, DAY - 30 * MINUTE + 1, DAY).await,
        [(1, 0, Some(DAY + 1 + TAIL)), (2, DAY + 1, None)]
    );
    // A shorter duration applies at once to the key that exists.
    let start = DAY + 10 * HOUR + 30 * MINUTE;
    assert_eq!(
        pass_at(&db, DAY + 10 * HOUR, 2 * HOUR).await,
        [(2, DAY + 1, Some(start + TAIL)), (3, start, None)]
    );
}

async fn a_secret_is_wiped_and_its_row_stays(db: TestDb) {
    pass_at(&db, 0, DAY).await;
    db.sql("INSERT INTO crypto_keys SELECT 'unmanaged', 7, secret, starts_at, starts_at FROM crypto_keys").await;
    pass_at(&db, DAY - HOUR, DAY).await;
    assert_eq!(pass_at(&db, DAY + TAIL - 1, DAY).await.len(), 2);
    assert_eq!(pass_at(&db, DAY + TAIL, DAY).await, [(2, DAY, None)]);
    assert_eq!(
        db.rows("SELECT feature, sequence FROM crypto_keys WHERE secret IS NULL").await,
        ["app|1"]
    );
    assert_eq!(db.count("crypto_keys").await, 3);
    assert_eq!(
        db.rows("SELECT operation FROM dbcrypt_audit ORDER BY id").await,
        ["schedule create", "schedule create", "schedule wipe"]
    );
}

async fn a_feature_without_a_usable_key_gets_one_now(db: TestDb) {
    pass_at(&db, 0, DAY).await;
    db.sql("UPDATE crypto_keys SET deletes_at = starts_at").await;
    assert_eq!(pass_at(&db, 7, DAY).await, [(2, 7, None)]);
    // Key 3 is announced and cannot sign yet when key 2 is lost.
    pass_at(&db, DAY - 50 * MINUTE, DAY).await;
    db.sql("UPDATE crypto_keys SET secret = NULL WHERE sequence = 2").await;
    assert_eq!(
        pass_at(&db, DAY - 40 * MINUTE, DAY).await,
        [(3, DAY + 7, Some(DAY + 7 + TAIL)), (4, DAY - 40 * MINUTE, None)]
    );
}

async fn rotation_covers_the_table(db: TestDb) {
    CreateCryptoKeys::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    db.init(&[&db.key]).await;
    pass_at(&db, 0, DAY).await;
    let secret =
        async || schedule::Source::fetch(db.plain(), "app").await.unwrap().remove(0).secret;
    let before = secret().await;
    let (new, report) = db.rotate().await;
    assert_eq!((report.changed(), secret().await), (1, before));
    assert!(
        db.value("SELECT secret FROM crypto_keys")
            .await
            .starts_with(&hex::encode(format!("dbcrypt-{}-", new.checksum())))
    );
}

async fn a_failed_audit_undoes_the_creation(db: TestDb) {
    db.init(&[&db.key]).await;
    db.sql("ALTER TABLE dbcrypt_audit RENAME COLUMN details TO broken").await;
    assert!(
        Schedule::new([Feature::signing("app", seconds(1)).unwrap()])
            .unwrap()
            .pass(&db)
            .await
            .is_err()
    );
    assert_eq!(db.count("crypto_keys").await, 0);
}

#[test]
fn nonsense_is_refused() {
    let app = || Feature::signing("app", seconds(MINUTE)).unwrap();
    for lifetime in [Duration::ZERO, Duration::from_millis(999), Duration::MAX] {
        assert_fails(Feature::encrypting("app", lifetime), &["token lifetime"]);
    }
    for duration in [Duration::ZERO, seconds(HOUR), Duration::MAX] {
        assert_fails(Schedule::new([app()]).unwrap().key_duration(duration), &["more than 1 hour"]);
    }
    assert_fails(Feature::signing("", seconds(MINUTE)), &["name"]);
    assert_fails(Schedule::new([app(), app()]), &["twice"]);
    assert_fails(Schedule::new([]), &["at least one"]);
}

async fn a_limit_on_rows_hides_no_key(db: TestDb) {
    pass_at(&db, 0, DAY).await;
    pass_at(&db, DAY - HOUR, DAY).await;
    let limited = db.connect_with("SET sql_select_limit = 1").await;
    assert_eq!(schedule::list(&limited).await.unwrap().len(), 2);
    assert_eq!(schedule::Source::fetch(&limited, "app").await.unwrap().len(), 2);
}
