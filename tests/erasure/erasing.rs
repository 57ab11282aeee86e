//! An erasure, and the operations that meet erased values.

use dbcrypt::erasure::Erase;
use dbcrypt::{Init, KeyScope};

use super::*;

database_tests!(
    also(oracle_mysql, postgres13);
    it_is_previewed_audited_and_harmless_twice,
    a_restore_brings_nothing_back,
);
database_tests!(also(postgres13, postgres18); the_secret_leaves_the_stores_files: sqlite | postgres);
database_tests!(
    no_running_instance_reads_afterwards,
    the_secret_leaves_the_tablespace: mysql where mysql_files,
    other_operations_need_no_store,
    tenants_share_a_store_and_no_secret,
);

fn is_cleared(report: &Report) -> bool {
    report.notes.iter().all(|note| !note.contains("may still hold"))
}

async fn it_is_previewed_audited_and_harmless_twice(db: TestDb) {
    let store = with_visits(&db).await;
    for (id, patient) in [(4, 2), (5, 22)] {
        add(&db, id, patient).await.unwrap();
    }
    let rows = db.rows("SELECT * FROM ward_visits ORDER BY id").await;
    let preview = Erase::new("patient", 2).preview(&db).await.unwrap();
    assert_has(&preview.report().to_string(), &["ward_visits.diagnosis: 2 to erase"]);
    assert_eq!(diagnosis(&db, 2).await.unwrap().unwrap(), "flu 2");
    let report = preview.run().await.unwrap();
    // On PostgreSQL, another test's transaction may be in the way.
    assert!(is_cleared(&report) || db.pick(false, true, false), "{report}");
    assert_eq!(secret_of(&store, 2).await, "00".repeat(32));
    assert_eq!(db.rows("SELECT * FROM ward_visits ORDER BY id").await, rows);
    let entry = audit(&db, 1).await.unwrap().remove(0);
    assert_eq!((&*entry.operation, &*entry.outcome), ("erase", "done"));
    assert_has(&entry.details.to_string(), &["asked to erase patient 2"]);
    assert_has(&erase(&db, 2).await.to_string(), &["erased before"]);
    assert_eq!(
        db.rows("SELECT name FROM dbcrypt_erasures").await,
        [by_the_format::secret_name("patient", 2)]
    );

    assert_has(
        &refusal(Erase::new("patinet", 1).run(&db).await, "no_secret").message,
        &["kinds of owner are: patient"],
    );
    assert_eq!(
        refusal(Erase::new("patient", 9).run(&db).await, "no_secret").allow.unwrap(),
        "no-secret"
    );
    Erase::new("patient", 9).allow("no-secret").run(&db).await.unwrap();
    assert_refused(add(&db, 9, 9).await, dbcrypt::StatementError::Erased);
    let verified = Verify::new().run(&db).await.unwrap().columns.remove(0);
    assert_eq!((verified.verified, verified.erased), (3, 2));
}

async fn no_running_instance_reads_afterwards(db: TestDb) {
    let (store, mut scopes) = (with_visits(&db).await, Vec::new());
    let hour = std::time::Duration::from_secs(3600);
    for init in [Init::new().lease(hour), Init::new().read_only(), Init::new().quiet_when_idle()] {
        let scope = init.erasure_store(settings(&store)).open_scope(&db, db.keys()).await.unwrap();
        assert!(scope.run(diagnosis(&db, 1)).await.unwrap().is_some());
        scopes.push(scope);
    }
    let busy = async {
        while scopes[0].run(diagnosis(&db, 1)).await.unwrap().is_some() {
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    };
    let erasure = async {
        erase(&db, 1).await;
        for scope in &scopes {
            assert_eq!(scope.run(diagnosis(&db, 1)).await.unwrap(), None);
            assert_refused(scope.run(add(&db, 4, 1)).await, dbcrypt::StatementError::Erased);
            assert!(scope.run(diagnosis(&db, 2)).await.unwrap().is_some());
        }
    };
    tokio::join!(Box::pin(busy), Box::pin(erasure));
}

/// Erases one of many patients, and looks for the secret in the bytes that `files` gives.
async fn search_files(db: &TestDb, files: impl AsyncFn(&TestDb) -> Vec<u8>) {
    let store = with_visits(db).await;
    dbcrypt::erasure::prepare("patient", 4..2000).await.unwrap();
    let has = async |secret: &str| hex::encode(files(&store).await).contains(secret);
    let (erased, other) = (secret_of(&store, 2).await, secret_of(&store, 3).await);
    assert!(has(&erased).await);
    if db.pick(false, true, false) {
        // This is not even in the store's database.
        let older = db.begin().await.unwrap();
        older.execute_unprepared("SELECT txid_current()").await.unwrap();
        assert!(!is_cleared(&erase(db, 2).await) && has(&erased).await);
        older.commit().await.unwrap();
    }
    eventually(async || is_cleared(&erase(db, 2).await)).await;
    assert!(!has(&erased).await && has(&other).await);
}

async fn the_secret_leaves_the_stores_files(db: TestDb) {
    search_files(&db, async |store| {
        if store.backend() == sea_orm::DbBackend::Sqlite {
            let files = std::fs::read_dir(&store.name)
                .unwrap()
                .map(|entry| std::fs::read(entry.unwrap().path()));
            return files.flatten().flatten().collect();
        }
        store.sql("CHECKPOINT").await;
        let heap =
            "SELECT encode(pg_read_binary_file(pg_relation_filepath('dbcrypt_secrets')), 'hex')";
        hex::decode(store.value(heap).await).unwrap()
    })
    .await;
}

async fn the_secret_leaves_the_tablespace(db: TestDb) {
    search_files(&db, async |store| {
        store.sql("FLUSH TABLES dbcrypt_secrets FOR EXPORT; UNLOCK TABLES").await;
        std::fs::read(format!("{}/{}/dbcrypt_secrets.ibd", provided("MYSQL_FILES"), store.name))
            .unwrap()
    })
    .await;
}

async fn a_restore_brings_nothing_back(db: TestDb) {
    let store = with_visits(&db).await;
    db.create(xray::Entity).await;
    for id in [1, 2] {
        let xray =
            xray::Model { id, patient: id, finding: "clear".into(), file: None, thumbnail: None };
        xray.into_active_model().insert(db.db()).await.unwrap();
    }
    let tables = ["ward_visits", "xrays", "dbcrypt_erasure_store", "dbcrypt_erasures"];
    db.back_up("saved", &tables).await;
    erase(&db, 2).await;
    db.sql("DELETE FROM ward_visits WHERE patient_id = 2").await;
    db.restore("saved", &tables).await;
    assert_eq!(elsewhere(&db, &store, diagnosis(&db, 2)).await.unwrap(), None);

    // A value of a lost key is another purge's business.
    db.bind(
        "UPDATE ward_visits SET diagnosis = ? WHERE id = 3",
        [by_the_format::seal(&key(), "x", "y").into()],
    )
    .await;
    let preview = PurgeUnreadable::new("test").erased().preview(&db).await.unwrap();
    assert_has(
        &preview.report().to_string(),
        &["ward_visits.diagnosis: 1 value", "owner was erased", "xrays: 1 row will go"],
    );
    let report = preview.run().await.unwrap();
    assert_eq!((report.changed(), report.given_up.len()), (2, 0));
    assert_eq!(db.rows("SELECT id FROM ward_visits WHERE diagnosis IS NULL").await, ["2"]);
    assert_eq!(db.rows("SELECT id FROM xrays").await, ["1"]);
    assert_fails(PurgeUnreadable::new("test").erased().all().run(&db).await, &["not both"]);
}

async fn other_operations_need_no_store(db: TestDb) {
    let store = with_visits(&db).await;
    erase(&db, 2).await;
    let (new, old_value) =
        (key(), db.value("SELECT diagnosis FROM ward_visits WHERE id = 3").await);
    dbcrypt::shutdown().await;
    store.sql("ALTER TABLE dbcrypt_secret_sets RENAME TO away").await;
    GuardColumns::new("test").run(&db).await.unwrap();
    let report = RotateKeys::new("test").keys(ring(&[&new, &db.key])).run(&db).await.unwrap();
    assert_eq!((report.changed(), report.safe_to_delete), (3, vec![db.key.checksum()]));
    db.assert_under("ward_visits", "diagnosis", &new).await;
    GuardColumns::new("test").remove().run(&db).await.unwrap();
    db.bind("UPDATE ward_visits SET diagnosis = ? WHERE id = 3", [old_value.into()]).await;
    assert_eq!(RecoverValues::new("test").keys(ring(&[&new])).run(&db).await.unwrap().changed(), 1);
    assert_eq!(
        PurgeUnreadable::new("test").keys(ring(&[&new])).run(&db).await.unwrap().changed(),
        0
    );
    assert!(Status::new().keys(ring(&[&new])).run(&db).await.unwrap().attention.is_empty());
    refusal(Verify::new().keys(ring(&[&new])).run(&db).await, "erasure_store");

    store.sql("ALTER TABLE away RENAME TO dbcrypt_secret_sets").await;
    Init::new().erasure_store(settings(&store)).run(&db, ring(&[&new])).await.unwrap();
    assert_eq!(
        (diagnosis(&db, 2).await.unwrap(), diagnosis(&db, 3).await.unwrap()),
        (None, Some("flu 3".into()))
    );
}

async fn tenants_share_a_store_and_no_secret(db: TestDb) {
    let (store, other) = (with_visits(&db).await, db.sibling().await);
    other.create(visit::Entity).await;
    assert_fails(start(&other, &store).await, &["KeyScope", "without-erasure"]);
    let tenant: KeyScope =
        Init::new().erasure_store(settings(&store)).open_scope(&other, key().into()).await.unwrap();
    tenant.run(add(&other, 1, 1)).await.unwrap();
    tenant.run(erase(&other, 1)).await;
    assert_eq!(tenant.run(diagnosis(&other, 1)).await.unwrap(), None);
    assert_eq!(elsewhere(&db, &store, diagnosis(&db, 1)).await.unwrap().unwrap(), "flu 1");
}
