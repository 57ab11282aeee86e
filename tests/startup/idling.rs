//! What dbcrypt does, and leaves alone, while the application is idle.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use dbcrypt::{Init, StatementError};
use tokio::time::sleep;

use crate::prelude::*;

database_tests!(
    an_idle_process_writes_nothing_to_its_file: sqlite,
    a_quiet_process_sends_nothing,
    renewals_stay_out_of_the_log: postgres | mysql,
    after_shutdown_no_connection_is_held,
);

const LEASE: Duration = Duration::from_secs(1);

fn brief() -> Init {
    Init::new().lease(LEASE).name("web-1")
}

async fn an_idle_process_writes_nothing_to_its_file(db: TestDb) {
    db.sql("PRAGMA journal_mode = WAL").await;
    db.with_links(1).await;
    brief().lease(LEASE * 2).run(&db, db.keys()).await.unwrap();
    let files =
        || ["", "-wal"].map(|end| std::fs::read(format!("{}/test.sqlite{end}", db.name)).unwrap());
    let before = files();
    let transaction = db.begin().await.unwrap();
    link::Entity::find().all(&transaction).await.unwrap();
    sleep(LEASE * 3).await;
    assert!(files() == before);
    link::sample(2).into_active_model().insert(&transaction).await.unwrap();
    transaction.commit().await.unwrap();

    let rotation = with_keys(ring(&[&key(), &db.key]), RotateKeys::new("test").run(&db)).await;
    assert_fails(rotation, &["web-1 lacks key"]);
    dbcrypt::shutdown().await;
    let names = std::fs::read_dir(&db.name).unwrap().map(|file| file.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().contains("-dbcrypt-")).count(), 0);
}

async fn a_quiet_process_sends_nothing(db: TestDb) {
    with_keys(db.keys(), db.with_links(1)).await;
    let (mut pool, statements) = (db.connect().await, Arc::new(AtomicUsize::new(0)));
    let counter = statements.clone();
    pool.set_metric_callback(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
    });
    brief().quiet_when_idle().run(&pool, db.keys()).await.unwrap();
    let instances = async || Status::new().run(&db).await.unwrap().instances.len();
    assert!(statements.swap(0, Ordering::Relaxed) > 0);
    eventually(async || instances().await == 0).await;
    assert_eq!(statements.load(Ordering::Relaxed), 0);

    link::sample(2).into_active_model().insert(&pool).await.unwrap();
    eventually(async || {
        link::sample(2).into_active_model().reset_all().update(&pool).await.unwrap();
        instances().await == 1
    })
    .await;

    // A rotation does not wait for it, and it cannot write behind that rotation's back.
    eventually(async || instances().await == 0).await;
    let (new, _) = with_keys(db.keys(), db.rotate()).await;
    let late = link::sample(3).into_active_model().insert(&pool).await;
    assert_refused(late, StatementError::KeyBeingRetired);
    db.assert_links(2, &[&new]).await;
}

async fn renewals_stay_out_of_the_log(db: TestDb) {
    // On a runtime with one thread, the captured log has the background task's too.
    let (url, keys) = (db.url.clone(), db.keys());
    let application = with_keys(keys.clone(), async move {
        let (logs, pool) = (Logs::capture(), sea_orm::Database::connect(url).await.unwrap());
        brief().run(&pool, keys).await.unwrap();
        let start = logs.text();
        assert_has(&start, &["dbcrypt_instances"]);
        sleep(LEASE * 2).await;
        logs.text()[start.len()..].to_owned()
    });
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let thread = tokio::task::spawn_blocking(move || runtime().block_on(application));
    let ends = "SELECT expires_at FROM dbcrypt_instances";
    eventually(async || db.has_table("dbcrypt_instances").await && !db.rows(ends).await.is_empty())
        .await;
    let first = db.rows(ends).await;
    eventually(async || db.rows(ends).await.iter().any(|end| !first.contains(end))).await;
    let log = thread.await.unwrap();
    assert!(!log.contains("dbcrypt_"), "{log}");
}

async fn after_shutdown_no_connection_is_held(db: TestDb) {
    // The callback lives as long as any clone of the connection does.
    let (mut pool, witness) = (db.connect().await, Arc::new(()));
    let held = witness.clone();
    pool.set_metric_callback(move |_| drop(held.clone()));
    dbcrypt::init(&pool, db.keys()).await.unwrap();
    dbcrypt::reload(ring(&[&db.key, &key()])).await.unwrap();
    drop(pool);
    assert_eq!(Arc::strong_count(&witness), 2);
    dbcrypt::shutdown().await;
    assert_eq!(Arc::strong_count(&witness), 1);
}
