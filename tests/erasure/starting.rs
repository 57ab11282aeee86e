//! Which store a start accepts.

use dbcrypt::erasure::{Erase, ErasureStore, Reconcile};
use dbcrypt::{Init, StatementError};

use super::*;
use crate::fields::binding_columns::{beside_other, other_instance};

database_tests!(
    a_wrong_store_is_refused,
    the_applications_own_database_has_to_be_allowed,
    a_staging_copy_cannot_touch_productions_secrets,
    a_lost_record_of_the_store_is_found_again,
    the_store_may_be_of_another_kind: postgres | mysql,
    without_a_store_nothing_is_written: sqlite,
    instances_that_could_not_read_each_other_do_not_start: sqlite,
);

async fn a_wrong_store_is_refused(db: TestDb) {
    let (empty, foreign, other) = (db.sibling().await, db.sibling().await, db.sibling().await);
    elsewhere(&other, &foreign, async {}).await;
    with_visits(&db).await;
    Init::new().allow("without-erasure").run(&other, db.keys()).await.unwrap();
    dbcrypt::shutdown().await;
    for store in [&empty, &foreign] {
        assert_fails(
            start(&db, store).await,
            &["no secrets of this database", "DBCRYPT_ERASURE_URL"],
        );
        refusal(
            Erase::new("patient", 1)
                .erasure_store(settings(store))
                .allow("no-secret")
                .run(&db)
                .await,
            "erasure_store",
        );
        refusal(
            Reconcile::new().erasure_store(settings(store)).run(&db).await,
            "new_erasure_store",
        );
    }
    assert!(!empty.has_table("dbcrypt_secrets").await);
    let missing = format!("sqlite://{}/none/store.sqlite", std::env::temp_dir().display());
    for (url, why) in [
        ("hunter2", "malformed"),
        ("oracle://a:hunter2@b", "driver"),
        (&missing, "unable to open"),
        ("sqlite::memory:", "in memory"),
    ] {
        let init = Init::new().erasure_store(ErasureStore::new(url));
        let shown = format!(
            "{init:?} {}",
            assert_fails(init.clone().run(&db, db.keys()).await, &["erasure store", why])
        );
        assert!(!shown.contains("hunter2"), "{shown}");
    }
    assert_eq!(diagnosis(&db, 1).await.unwrap().unwrap(), "flu 1");
}

async fn the_applications_own_database_has_to_be_allowed(db: TestDb) {
    db.create(visit::Entity).await;
    assert_fails(start(&db, &db).await, &["application's database", "erasure-in-own-database"]);
    assert!(!db.has_table("dbcrypt_secrets").await);
    Init::new()
        .erasure_store(settings(&db))
        .allow("erasure-in-own-database")
        .run(&db, db.keys())
        .await
        .unwrap();
    add(&db, 1, 1).await.unwrap();
    erase(&db, 1).await;
    assert_eq!(diagnosis(&db, 1).await.unwrap(), None);
}

async fn a_staging_copy_cannot_touch_productions_secrets(db: TestDb) {
    let store = with_visits(&db).await;
    let (staging, secret) = (|| settings(&store).deployment("staging"), secret_of(&store, 1).await);
    let start = async || Init::new().erasure_store(staging()).run(&db, db.keys()).await;
    assert_fails(start().await, &["for the deployment \"\"", "reconcile"]);
    refusal(Erase::new("patient", 1).erasure_store(staging()).run(&db).await, "erasure_store");

    let reconcile =
        Reconcile::new().erasure_store(staging()).allow("new-store").allow("lost-secrets");
    assert_eq!(reconcile.run(&db).await.unwrap().lost_owners.len(), 3);
    start().await.unwrap();
    add(&db, 4, 1).await.unwrap();
    erase(&db, 1).await;
    assert_eq!(store.count("dbcrypt_secret_sets").await, 2);
    let hex = store.pick("hex(secret)", "encode(secret, 'hex')", "hex(secret)");
    assert_eq!(store.count(&format!("dbcrypt_secrets WHERE lower({hex}) = '{secret}'")).await, 1);
}

async fn a_lost_record_of_the_store_is_found_again(db: TestDb) {
    let store = with_visits(&db).await;
    erase(&db, 2).await;
    dbcrypt::shutdown().await;
    db.sql("DROP TABLE dbcrypt_erasure_store; DROP TABLE dbcrypt_erasures").await;
    assert_fails(
        start(&db, &store).await,
        &["ward_visits.diagnosis has erasable values", "dbcrypt reconcile"],
    );
    assert_eq!(Reconcile::new().run(&db).await.unwrap().verified(), 2);
    start(&db, &store).await.unwrap();
    assert_eq!(
        (diagnosis(&db, 1).await.unwrap(), db.count("dbcrypt_erasures").await),
        (Some("flu 1".into()), 1)
    );
}

async fn the_store_may_be_of_another_kind(db: TestDb) {
    let directory = tempfile::tempdir().unwrap();
    let store =
        ErasureStore::new(format!("sqlite://{}/store.sqlite?mode=rwc", directory.path().display()));
    db.create(visit::Entity).await;
    Init::new().erasure_store(store).run(&db, db.keys()).await.unwrap();
    add(&db, 1, 1).await.unwrap();
    assert!(diagnosis(&db, 1).await.unwrap().is_some());
    erase(&db, 1).await;
    assert_eq!(diagnosis(&db, 1).await.unwrap(), None);
}

/// A scope that is opened beside a real store has none in memory.
async fn without_a_store_nothing_is_written(db: TestDb) {
    let (_store, other) = (with_visits(&db).await, db.sibling().await);
    assert_fails(
        dbcrypt::KeyScope::open(&db, db.keys()).await,
        &["erasable", "DBCRYPT_ERASURE_URL"],
    );
    let scope = dbcrypt::KeyScope::open(&other, db.keys()).await.unwrap();
    other.create(visit::Entity).await;
    assert_refused(scope.run(add(&other, 1, 1)).await, StatementError::NoErasureStore);
    let read = scope.run(visit::Entity::find().one(db.db())).await;
    crate::fields::binding::assert_unreadable(
        dbcrypt::OrAbsent::or_absent(read),
        dbcrypt::Cause::NoErasureStore,
    );
}

async fn instances_that_could_not_read_each_other_do_not_start(db: TestDb) {
    db.create(visit::Entity).await;
    for (has_store, advice) in
        [(false, "has no erasure store"), (true, "`erasable` and `accept_unbound`")]
    {
        let change = |usage: &mut Json| {
            usage["binding"]["erasable"] = Json::Null;
            usage["reads_erasable_values"] = has_store.into();
        };
        other_instance(&db, "ward_visits", std::time::Duration::from_secs(600), change).await;
        assert_fails(
            beside_other(&db, dbcrypt::init(&db, db.keys())).await,
            &["web-0", advice, "ward_visits.diagnosis"],
        );
        db.sql("DELETE FROM dbcrypt_instances").await;
    }
}
