use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use dbcrypt::Cause;
use sea_orm_migration::MigratorTraitSelf;

use crate::prelude::*;

database_tests!(
    the_rate_limit_holds_for_all_jobs_together,
    a_rate_limit_sizes_the_batches,
    the_migration_rotates_verifies_and_retires,
    it_replays_on_an_empty_database,
    it_fails_while_the_named_key_is_first,
    it_runs_inside_a_callers_transaction,
    an_unreadable_value_is_left_and_blocks_retirement,
    an_interrupted_run_resumes,
    a_dry_run_changes_nothing,
    no_other_column_changes,
    a_staged_key_is_not_retired,
    an_unused_key_retires_without_being_held,
    status_and_audit_tell_the_story,
    a_trigger_that_swallows_updates_is_noticed: sqlite | postgres,
);

struct Migrator(RotateKeys);

impl MigratorTraitSelf for Migrator {
    fn migrations(&self) -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(self.0.clone())]
    }
}

pub const SNAPSHOT: &str = "SELECT * FROM user_links ORDER BY id";

async fn the_migration_rotates_verifies_and_retires(db: TestDb) {
    db.with_links(250).await;
    let new = db.promote().await;
    Migrator(RotateKeys::new("m1_rotate").batch_size(7).jobs(3))
        .up(db.plain(), None)
        .await
        .unwrap();
    assert_eq!(db.rows("SELECT version FROM seaql_migrations").await, ["m1_rotate"]);
    db.assert_under("user_links", "oauth_access_token", &new).await;
    db.assert_under("user_links", "oauth_refresh_token", &new).await;
    db.assert_links(250, &[&new]).await;
    assert_eq!(
        db.rows("SELECT checksum FROM dbcrypt_keys WHERE retired_at IS NOT NULL").await,
        [db.key.checksum().to_string()]
    );
    assert_eq!(db.count("dbcrypt_work").await, 0);

    let again = RotateKeys::new("again").run(&db).await.unwrap();
    assert_eq!((again.changed(), again.verified()), (0, link::values(250)));
    assert_has(&again.to_string(), &["safe to delete the old key"]);
}

async fn it_replays_on_an_empty_database(db: TestDb) {
    // Outside the test's scope no key is installed.
    let keyless = |name: &'static str| {
        let db = db.clone();
        tokio::spawn(async move {
            Migrator(RotateKeys::new(name).replacing("630dcd2")).up(db.plain(), None).await
        })
    };
    keyless("m1").await.unwrap().unwrap();
    db.sql("DELETE FROM seaql_migrations").await;
    Migrator(RotateKeys::new("m2").keys(ring(&[&db.key, &key()])))
        .up(db.plain(), None)
        .await
        .unwrap();

    db.sql("DELETE FROM seaql_migrations").await;
    db.with_links(1).await;
    assert_fails(keyless("m3").await.unwrap(), &["DBCRYPT_KEYS"]);
}

async fn it_fails_while_the_named_key_is_first(db: TestDb) {
    db.with_links(1).await;
    let migrator = Migrator(RotateKeys::new("m1").replacing(db.key.checksum()));
    assert_fails(migrator.up(db.plain(), None).await, &["still the first key"]);
    assert_eq!(db.count("seaql_migrations").await, 0);
    db.promote().await;
    migrator.up(db.plain(), None).await.unwrap();
    assert_eq!(db.count("seaql_migrations").await, 1);
}

async fn it_runs_inside_a_callers_transaction(db: TestDb) {
    db.with_links(20).await;
    let new = db.promote().await;
    let transaction = db.begin().await.unwrap();
    RotateKeys::new("m1").up(&SchemaManager::new(&transaction)).await.unwrap();
    transaction.commit().await.unwrap();
    db.assert_links(20, &[&new]).await;
}

async fn an_unreadable_value_is_left_and_blocks_retirement(db: TestDb) {
    db.with_links(30).await;
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 7").await;
    db.sql("UPDATE user_links SET oauth_refresh_token = 'hunter2' WHERE id = 9").await;
    let damaged = db.value("SELECT oauth_access_token FROM user_links WHERE id = 7").await;
    let new = db.promote().await;

    let report = incomplete(RotateKeys::new("test").batch_size(4).jobs(1).run(&db).await);
    let faults: Vec<_> = report
        .faults
        .iter()
        .map(|fault| (fault.column.to_string(), fault.row.as_str(), fault.cause))
        .collect();
    assert_eq!(
        faults,
        [
            (
                "user_links.oauth_access_token".into(),
                "id=7",
                FaultCause::Unreadable(Cause::Tampered)
            ),
            (
                "user_links.oauth_refresh_token".into(),
                "id=9",
                FaultCause::Unreadable(Cause::NotEncrypted)
            ),
        ]
    );
    assert_eq!((report.changed(), report.retired.len()), (link::values(30) - 2, 0));
    assert!(
        !report.to_string().contains("safe to delete") && !report.to_string().contains("hunter2")
    );
    assert_eq!(db.value("SELECT oauth_access_token FROM user_links WHERE id = 7").await, damaged);
    assert_fails(dbcrypt::init(&db, ring(&[&new])).await, &["still needs"]);
    assert_eq!(incomplete(Verify::new().run(&db).await).failed(), 2);
}

async fn an_interrupted_run_resumes(db: TestDb) {
    db.with_links(400).await;
    let new = db.promote().await;
    let (stop, seen) = (Arc::new(AtomicBool::new(false)), Arc::new(Mutex::new(Vec::new())));
    let (flag, log) = (stop.clone(), seen.clone());
    let rotate =
        RotateKeys::new("test").batch_size(5).stop_when(stop).on_progress(move |progress| {
            log.lock().unwrap().push((progress.phase, progress.total));
            flag.fetch_or(progress.done >= 100, Ordering::Relaxed);
        });
    let Err(migration::Error::Interrupted(first)) = rotate.run(&db).await else {
        panic!("it was not interrupted")
    };
    assert!(seen.lock().unwrap().iter().all(|progress| *progress == (Phase::Rewriting, Some(400))));
    db.assert_links(400, &[&new, &db.key]).await;
    let done = db.count_under("user_links", "oauth_access_token", &new).await;
    assert_eq!(first.columns[0].changed, done);

    let second = RotateKeys::new("test").batch_size(5).run(&db).await.unwrap();
    assert!((100..400).contains(&done));
    assert_eq!(first.changed() + second.changed(), link::values(400));
    db.assert_links(400, &[&new]).await;
}

async fn a_dry_run_changes_nothing(db: TestDb) {
    db.with_links(8).await;
    let before = db.rows(SNAPSHOT).await;
    let rotate = RotateKeys::new("m1").keys(ring(&[&key(), &db.key])).dry_run();
    let report = rotate.run(&db).await.unwrap();
    assert_has(
        &report.to_string(),
        &[
            "user_links.oauth_access_token: 8 to change",
            "would be refused while instance",
            "Dry run",
        ],
    );
    assert_fails(Migrator(rotate).up(db.plain(), None).await, &["not recorded"]);
    assert_eq!(
        (db.rows(SNAPSHOT).await, db.count("dbcrypt_keys").await, db.count("dbcrypt_audit").await),
        (before, 1, 0)
    );
}

async fn no_other_column_changes(db: TestDb) {
    db.with_links(3).await;
    let stamp = db.pick("", "", " ON UPDATE CURRENT_TIMESTAMP");
    db.sql(&format!("ALTER TABLE user_links ADD COLUMN updated_at timestamp DEFAULT '2020-01-01 00:00:00'{stamp}")).await;
    db.rotate().await;
    assert_eq!(
        db.count("user_links WHERE updated_at = '2020-01-01 00:00:00' AND provider = 'github'")
            .await,
        3
    );
}

async fn a_staged_key_is_not_retired(db: TestDb) {
    db.with_links(1).await;
    let staged = key();
    db.init(&[&db.key, &staged]).await;
    assert!(RotateKeys::new("too early").run(&db).await.unwrap().retired.is_empty());
    db.init(&[&staged, &db.key]).await;
}

async fn an_unused_key_retires_without_being_held(db: TestDb) {
    db.with_links(1).await;
    let mistake = db.promote().await;
    let retire = |key: &dbcrypt::Key| RetireKey::new(key.checksum());
    assert_fails(retire(&mistake).run(&db).await, &["first key"]);
    assert_fails(retire(&mistake).keys(db.keys()).run(&db).await, &["instance", "still writes"]);
    assert_fails(retire(&key()).run(&db).await, &["has no key"]);
    assert_fails(retire(&db.key).run(&db).await, &["user_links.oauth_access_token holds values"]);

    db.init(&[&db.key, &mistake]).await;
    assert_eq!(
        retire(&mistake).keys(db.keys()).run(&db).await.unwrap().retired,
        [mistake.checksum()]
    );
    db.init(&[&db.key]).await;
}

async fn status_and_audit_tell_the_story(db: TestDb) {
    db.with_links(4).await;
    let new = db.promote().await;
    link::sample(5).into_active_model().insert(db.db()).await.unwrap();
    db.sql("UPDATE user_links SET oauth_refresh_token = 'DBCRYPT-plain' WHERE id = 1").await;
    let status = Status::new().run(&db).await.unwrap();
    let counts: Vec<_> = status
        .columns
        .iter()
        .map(|column| (column.current, column.old, column.plaintext, column.null))
        .collect();
    assert_eq!(counts, [(1, 4, 0, 0), (1, 2, 1, 1)]);
    let verdicts = |status: &StatusReport| {
        status.keys.iter().map(|key| (key.checksum, key.verdict)).collect::<Vec<_>>()
    };
    assert_eq!(
        verdicts(&status),
        [(new.checksum(), KeyVerdict::Current), (db.key.checksum(), KeyVerdict::InUse)]
    );
    assert_eq!(status.instances[0].keys, [new.checksum(), db.key.checksum()]);

    incomplete(RotateKeys::new("first").run(&db).await);
    assert_eq!(verdicts(&Status::new().run(&db).await.unwrap())[1].1, KeyVerdict::NotProven);
    db.sql("DELETE FROM user_links WHERE id = 1").await;
    RotateKeys::new("second").run(&db).await.unwrap();
    assert_eq!(verdicts(&Status::new().run(&db).await.unwrap())[1].1, KeyVerdict::SafeToDelete);

    let trail = audit(&db, 10).await.unwrap();
    assert_eq!(
        trail.iter().map(|entry| entry.outcome.as_str()).collect::<Vec<_>>(),
        ["started", "incomplete", "started", "done"]
    );
    assert_eq!(
        (&trail[1].details["changed"], &trail[3].details["retired"][0]),
        (&6.into(), &db.key.checksum().as_str().into())
    );
    assert!(trail[3].actor.contains("pid") && (chrono::Utc::now() - trail[3].at).num_hours() == 0);
}

async fn a_trigger_that_swallows_updates_is_noticed(db: TestDb) {
    db.with_links(3).await;
    db.sql(db.pick(
        "CREATE TRIGGER frozen BEFORE UPDATE ON user_links BEGIN SELECT RAISE(IGNORE); END",
        "CREATE FUNCTION nothing() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TRIGGER frozen BEFORE UPDATE ON user_links FOR EACH ROW EXECUTE FUNCTION nothing()",
        "",
    ))
    .await;
    db.promote().await;
    assert_fails(RotateKeys::new("test").run(&db).await, &["user_links", "trigger"]);
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);
}

/// Only the least time is asserted, which no slow machine can break.
async fn the_rate_limit_holds_for_all_jobs_together(db: TestDb) {
    db.with_links(300).await;
    db.promote().await;
    let report =
        RotateKeys::new("test").rate_limit(200).jobs(3).batch_size(4).run(&db).await.unwrap();
    assert!(report.rewrite_seconds >= 1.49, "{}", report.rewrite_seconds);
    assert_eq!(report.changed(), link::values(300));
}

/// SQLite starts with brief batches, and gives them up here, where a trigger makes each one slow.
async fn a_rate_limit_sizes_the_batches(db: TestDb) {
    db.with_links(500).await;
    let expected: &[u64] = if db.backend() == sea_orm::DbBackend::Sqlite {
        db.sql(
            "CREATE TRIGGER slow AFTER UPDATE ON user_links BEGIN
             SELECT sum(a.id * b.id) FROM user_links a, user_links b WHERE a.id <= 20; END",
        )
        .await;
        &[25, 25, 25, 25, 25, 25, 25, 25, 32, 64, 100, 100]
    } else {
        &[100; 5]
    };
    let (new, seen) = (db.promote().await, Arc::new(Mutex::new(Vec::new())));
    let log = seen.clone();
    let rotate = RotateKeys::new("test").rate_limit(5000).jobs(1).on_progress(move |progress| {
        log.lock().unwrap().extend((progress.phase == Phase::Rewriting).then_some(progress.done));
    });
    rotate.run(&db).await.unwrap();
    let sizes: Vec<_> = seen.lock().unwrap().windows(2).map(|done| done[1] - done[0]).collect();
    assert!(sizes.starts_with(expected), "{sizes:?}");
    db.assert_links(500, &[&new]).await;
}
