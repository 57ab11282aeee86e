//! Reading and writing erasable fields.

use dbcrypt::erasure::{self, Erase};
use dbcrypt::files::FileKey;
use dbcrypt::search::Search;
use dbcrypt::{Cause, Init, IntoDecryptedJson, OrAbsent, StatementError};
use sea_orm::{ConnectOptions, Database};

use super::*;
use crate::fields::binding::assert_unreadable;

database_tests!(
    also(oracle_mysql, postgres13);
    the_inner_layer_is_under_the_owners_secret,
    every_path_reads_and_writes_them,
    many_owners_are_loaded_at_once,
    two_instances_agree_on_a_new_owners_secret,
);
database_tests!(a_miss_cannot_deadlock, a_test_has_a_store_in_memory, a_frozen_value_opens: sqlite);

async fn the_inner_layer_is_under_the_owners_secret(db: TestDb) {
    let store = with_visits(&db).await;
    db.create(xray::Entity).await;
    for (id, length) in [(1, 0), (2, 63), (3, 64)] {
        let xray = xray::Model {
            id,
            patient: 1,
            finding: "x".repeat(length),
            file: None,
            thumbnail: None,
        };
        xray.into_active_model().insert(db.db()).await.unwrap();
    }
    assert_eq!(store.count("dbcrypt_secrets").await, 3, "one secret serves both tables");
    let stored = db.value("SELECT diagnosis FROM ward_visits WHERE id = 2").await;
    let (kind, envelope) =
        by_the_format::envelope(&db.key, "ward_visits.diagnosis", &stored).unwrap();
    assert!(kind == 26 && envelope.starts_with(b"\0\x012") && !envelope.ends_with(b"flu 2"));
    let open = async |patient| {
        by_the_format::open_inner(
            &hex::decode(secret_of(&store, patient).await).unwrap(),
            &envelope,
        )
    };
    assert_eq!(open(2).await, Some((by_the_format::secret_name("patient", 2), "flu 2".into())));
    assert_eq!(open(1).await, None);

    let findings = db.rows("SELECT finding FROM xrays ORDER BY id").await;
    assert_eq!(by_the_format::envelope(&db.key, "xrays.finding", &findings[0]).unwrap().0, 27);
    assert!(findings[0].len() == findings[1].len() && findings[1].len() < findings[2].len());
}

async fn a_frozen_value_opens(db: TestDb) {
    let frozen: Json =
        serde_json::from_str(include_str!("../fixtures/erasable_values.json")).unwrap();
    let (store, statements) =
        (db.sibling().await, |name: &str| frozen[name].as_array().unwrap().clone());
    db.create(visit::Entity).await;
    for (target, name) in [(&db, "database"), (&store, "store")] {
        for statement in statements(name) {
            target.sql(statement.as_str().unwrap()).await;
        }
    }
    Init::new().erasure_store(settings(&store)).run(&db, frozen_key().into()).await.unwrap();
    assert_eq!(diagnosis(&db, 1).await.unwrap().unwrap(), "hello");
    assert_eq!(diagnosis(&db, 2).await.unwrap(), None);
}

#[dbcrypt::partial]
#[derive(DerivePartialModel)]
#[sea_orm(entity = "visit::Entity")]
struct Summary {
    #[allow(dead_code)]
    patient_id: i64,
    #[encrypted]
    diagnosis: Option<String>,
}

async fn every_path_reads_and_writes_them(db: TestDb) {
    let (_store, file) = (with_visits(&db).await, FileKey::generate());
    db.create(xray::Entity).await;
    let xray = |id| xray::Model {
        id,
        patient: id,
        finding: "clear".into(),
        file: Some(file.clone()),
        thumbnail: Some(vec![0, 255]),
    };
    xray::Entity::insert_many([1, 2].map(|id| xray(id).into_active_model()))
        .exec(db.db())
        .await
        .unwrap();
    let mut moved =
        visit::Entity::find_by_id(3).one(db.db()).await.unwrap().unwrap().into_active_model();
    moved.patient_id = Set(2);
    moved.update(db.db()).await.unwrap();

    let check = async |expected: [Option<&str>; 3]| {
        let (visits, expected) = (
            || visit::Entity::find().order_by_asc(visit::Column::Id),
            expected.map(|own| own.map(String::from)),
        );
        let models = visits().all(db.db()).await.unwrap();
        assert_eq!(Vec::from_iter(models.into_iter().map(|own| own.diagnosis)), expected);
        let partial: Vec<Summary> = visits().into_partial_model().all(db.db()).await.unwrap();
        assert_eq!(Vec::from_iter(partial.into_iter().map(|own| own.diagnosis)), expected);
        let json = visits().into_decrypted_json().all(db.db()).await.unwrap();
        assert_eq!(
            Vec::from_iter(json.iter().map(|own| own["diagnosis"].as_str().map(String::from))),
            expected
        );
        let pairs =
            visits().select_only().columns([visit::Column::PatientId, visit::Column::Diagnosis]);
        let pairs: Vec<(i64, visit::decrypted::Diagnosis)> =
            pairs.into_tuple().all(db.db()).await.unwrap();
        assert_eq!(Vec::from_iter(pairs.into_iter().map(|own| own.1.into_inner())), expected);
        let found = visit::Entity::find()
            .search()
            .starts_with(visit::Column::Diagnosis, "flu")
            .count(db.db());
        assert_eq!(found.await.unwrap(), expected.iter().flatten().count() as u64);
    };
    check([Some("flu 1"), Some("flu 2"), Some("flu 3")]).await;
    erase(&db, 2).await;
    check([Some("flu 1"), None, None]).await;

    let find = async |id| xray::Entity::find_by_id(id).one(db.db()).await;
    assert!(find(1).await.unwrap() == Some(xray(1)));
    assert_unreadable(find(2).await, Cause::Erased);
    assert!(find(2).await.or_absent().unwrap().is_none());
    assert_refused(add(&db, 4, 2).await, StatementError::Erased);
    let mut moved =
        visit::Entity::find_by_id(1).one(db.db()).await.unwrap().unwrap().into_active_model();
    moved.patient_id = Set(2);
    assert_refused(moved.update(db.db()).await, StatementError::Erased);
    visit::ActiveModel { diagnosis: Set(None), ..sample(2, 2) }.update(db.db()).await.unwrap();
}

async fn many_owners_are_loaded_at_once(db: TestDb) {
    let store = with_visits(&db).await;
    erasure::prepare("patient", 4..=1000).await.unwrap();
    visit::Entity::insert_many((4..=1000).map(|id| sample(id, id))).exec(db.db()).await.unwrap();
    assert_eq!(
        (store.count("dbcrypt_secrets").await, store.count("dbcrypt_secret_changes").await),
        (1000, 4)
    );
    assert_fails(erasure::load("patinet", [1]).await, &["no field is", "patinet"]);

    let all = async || visit::Entity::find().all(db.db()).await;
    elsewhere(&db, &store, async {
        erasure::load("patient", 1..=2000).await.unwrap();
        assert_eq!(store.count("dbcrypt_secrets").await, 1000, "reading makes no secret");
        // Only the cache has them now.
        store.back_up("saved", &STORE_TABLES).await;
        store.sql("DELETE FROM dbcrypt_secrets").await;
        assert_eq!(all().await.unwrap().len(), 1000);
    })
    .await;
    // A cache with room for ten, or for none, keeps no more.
    for bytes in [500, 0] {
        store.restore("saved", &STORE_TABLES).await;
        Init::new()
            .erasure_store(settings(&store).cache_bytes(bytes))
            .run(&db, db.keys())
            .await
            .unwrap();
        erasure::load("patient", 1..=1000).await.unwrap();
        assert_eq!(visit::Entity::find().limit(30).all(db.db()).await.unwrap().len(), 30);
        store.sql("DELETE FROM dbcrypt_secrets").await;
        assert_unreadable(visit::Entity::find().limit(11).all(db.db()).await, Cause::SecretMissing);
    }
}

async fn two_instances_agree_on_a_new_owners_secret(db: TestDb) {
    let store = db.sibling().await;
    db.create(visit::Entity).await;
    let instance = |first: i32| {
        let (db, store) = (db.clone(), store.clone());
        tokio::spawn(async move {
            let write = async {
                for patient in 0..20 {
                    add(&db, first + patient, patient).await.unwrap();
                }
            };
            elsewhere(&db, &store, write).await
        })
    };
    for task in [instance(0), instance(100)] {
        task.await.unwrap();
    }
    start(&db, &store).await.unwrap();
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 40);
    assert_eq!(
        (store.count("dbcrypt_secrets").await, store.count("dbcrypt_secret_sets").await),
        (20, 1)
    );
}

/// The runtime has one thread, and the pool one connection, which is in a transaction that has read and written.
async fn a_miss_cannot_deadlock(db: TestDb) {
    let store = with_visits(&db).await;
    let application = with_keys(db.keys(), async move {
        let pool = Database::connect(ConnectOptions::new(&db.url).max_connections(1).to_owned())
            .await
            .unwrap();
        Init::new().erasure_store(settings(&store)).run(&pool, db.keys()).await.unwrap();
        let transaction = pool.begin().await.unwrap();
        assert_eq!(visit::Entity::find().all(&transaction).await.unwrap().len(), 3);
        for id in [4, 5] {
            sample(id, id).insert(&transaction).await.unwrap();
        }
        transaction.commit().await.unwrap();
        diagnosis(&db, 5).await.unwrap()
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let read = tokio::task::spawn_blocking(move || runtime.block_on(Box::pin(application)));
    assert_eq!(read.await.unwrap().unwrap(), "flu 5");
}

async fn a_test_has_a_store_in_memory(db: TestDb) {
    db.create(visit::Entity).await;
    add(&db, 1, 1).await.unwrap();
    db.init(&[&db.key]).await;
    erasure::prepare("patient", [2]).await.unwrap();
    add(&db, 2, 2).await.unwrap();
    dbcrypt::testing::rehearse_rotation(&db).await.unwrap();
    assert_eq!(Erase::new("patient", 1).run(&db).await.unwrap().columns[0].erased, 1);
    assert_eq!(diagnosis(&db, 1).await.unwrap(), None);
    assert_eq!(with_keys(db.keys(), diagnosis(&db, 2)).await.unwrap().unwrap(), "flu 2");
    dbcrypt::testing::assert_encrypted(&db, visit::Column::Diagnosis).await;
    assert!(!db.has_table("dbcrypt_erasure_store").await);
}
