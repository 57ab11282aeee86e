//! A store that is out of reach, or was restored from a backup. Missing must never pass for erased.

use dbcrypt::erasure::{self, Reconcile};
use dbcrypt::{Cause, OrAbsent, StatementError};

use super::*;
use crate::fields::binding::assert_unreadable;

database_tests!(also(oracle_mysql); a_restored_store_is_refused_until_it_is_reconciled);
database_tests!(
    a_lost_secret_is_noticed_after_a_kill,
    an_outage_is_an_error,
    a_store_that_has_caught_up_is_still_older
);

async fn a_restored_store_is_refused_until_it_is_reconciled(db: TestDb) {
    let store = with_visits(&db).await;
    store.back_up("old", &STORE_TABLES).await;
    for (id, patient) in [(4, 4), (5, 4), (6, 6), (7, 7)] {
        add(&db, id, patient).await.unwrap();
    }
    tokio::join!(Box::pin(erase(&db, 2)), Box::pin(erase(&db, 7)));
    store.restore("old", &STORE_TABLES).await;

    assert_refused(add(&db, 8, 8).await, StatementError::ErasureStoreOutdated);
    assert_unreadable(diagnosis(&db, 2).await, Cause::ErasureStoreOutdated);
    assert_fails(start(&db, &store).await, &["older", "dbcrypt reconcile"]);
    refusal(Verify::new().run(&db).await, "erasure_store");
    assert_eq!(store.count("dbcrypt_secrets").await, 3);

    let lost = |report: Report| {
        Vec::from_iter(
            report.lost_owners.into_iter().map(|own| (own.kind.unwrap(), own.owner, own.values)),
        )
    };
    let expected = [("patient".to_owned(), "4".to_owned(), 2), ("patient".into(), "6".into(), 1)];
    assert_eq!(lost(incomplete(Reconcile::new().dry_run().run(&db).await)), expected);
    assert!(start(&db, &store).await.is_err());
    let report = incomplete(Reconcile::new().run(&db).await);
    assert_has(
        &report.to_string(),
        &["repeated 2 erasures", "lost: the secret of patient 4, with 2 values"],
    );
    assert_eq!((lost(report), secret_of(&store, 2).await), (expected.into(), "00".repeat(32)));

    assert_eq!(diagnosis(&db, 1).await.unwrap().unwrap(), "flu 1");
    assert_eq!((diagnosis(&db, 2).await.unwrap(), diagnosis(&db, 7).await.unwrap()), (None, None));
    assert_unreadable(
        visit::Entity::find_by_id(4).one(db.db()).await.or_absent(),
        Cause::SecretMissing,
    );
    assert_refused(add(&db, 8, 4).await, StatementError::SecretMissing);
    let verified = incomplete(Verify::new().run(&db).await).columns.remove(0);
    assert_eq!((verified.verified, verified.erased, verified.failed), (2, 2, 3));
    assert_eq!(PurgeUnreadable::new("test").erased().run(&db).await.unwrap().changed(), 2);

    // An owner is free again once the values are gone, or their loss is accepted.
    db.sql("DELETE FROM ward_visits WHERE id = 6").await;
    incomplete(Reconcile::new().run(&db).await);
    add(&db, 6, 6).await.unwrap();
    Reconcile::new().allow("lost-secrets").run(&db).await.unwrap();
    add(&db, 8, 4).await.unwrap();
    assert_unreadable(diagnosis(&db, 4).await, Cause::SecretMissing);
}

/// Nothing of the instance's is left to run once its write has returned.
async fn a_lost_secret_is_noticed_after_a_kill(db: TestDb) {
    let store = with_visits(&db).await;
    store.back_up("old", &STORE_TABLES).await;
    let transaction = db.db().begin().await.unwrap();
    sample(4, 4).insert(&transaction).await.unwrap();
    transaction.commit().await.unwrap();
    store.restore("old", &STORE_TABLES).await;
    assert_fails(with_keys(db.keys(), start(&db, &store)).await, &["older"]);
}

async fn a_store_that_has_caught_up_is_still_older(db: TestDb) {
    let store = with_visits(&db).await;
    store.sql("UPDATE dbcrypt_secret_changes SET stamp = 7; UPDATE dbcrypt_secret_sets SET stamp = 7, change_number = 50").await;
    assert_fails(start(&db, &store).await, &["older"]);
}

async fn an_outage_is_an_error(db: TestDb) {
    let store = with_visits(&db).await;
    elsewhere(&db, &store, add(&db, 4, 4)).await.unwrap();
    // Every query of the store's now fails, and not for want of a table.
    store.sql("ALTER TABLE dbcrypt_secrets RENAME TO away").await;
    store.sql(db.pick(
        "CREATE VIEW dbcrypt_secrets AS SELECT * FROM away WHERE 0 = abs(-9223372036854775807 - 1)",
        "CREATE VIEW dbcrypt_secrets AS SELECT * FROM away WHERE 0 = 1 / 0",
        "CREATE VIEW dbcrypt_secrets AS SELECT * FROM away WHERE 0 = (SELECT 1 UNION SELECT 2)",
    )).await;
    outwait_caches().await;
    assert_unreadable(
        visit::Entity::find_by_id(4).one(db.db()).await.or_absent(),
        Cause::ErasureStoreUnreachable,
    );
    assert_refused(add(&db, 5, 1).await, StatementError::ErasureStoreUnreachable);
    assert_fails(erasure::load("patient", [4]).await, &["cannot use the erasure store"]);
    // A server's own record shows that nobody was erased meanwhile.
    assert_eq!(diagnosis(&db, 1).await.is_ok(), db.pick(false, true, true));

    store.sql("DROP VIEW dbcrypt_secrets; ALTER TABLE away RENAME TO dbcrypt_secrets").await;
    eventually(async || diagnosis(&db, 4).await.is_ok()).await;
    add(&db, 5, 5).await.unwrap();
}
