//! `mask` turns a copy of production into staging.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use dbcrypt::search::Search;
use dbcrypt::{Init, Key, KeyScope, Secret};

use crate::erasure::{add, diagnosis, erase, settings, with_visits};
use crate::prelude::*;

database_tests!(
    also(oracle_mysql);
    each_type_reads_back_and_every_constraint_holds,
    nothing_of_the_managed_keys_is_left,
    staging_gets_secrets_of_its_own,
    an_interruption_changes_nothing,
    a_narrow_column_gets_short_values: postgres | mysql,
    it_works_under_safe_updates: mysql,
);
database_tests!(
    production_itself_is_refused,
    a_value_that_cannot_be_made_up_is_asked_for,
    copies_outside_the_catalog_are_named,
    it_runs_beside_no_other_operation,
);

#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, DeriveActiveEnum)]
#[sea_orm(rs_type = "String", db_type = "Text")]
pub enum Plan {
    #[sea_orm(string_value = "free")]
    Free,
    #[sea_orm(string_value = "paid")]
    Paid,
}

crate::entity!(customer, "masked_customers", {
    #[sea_orm(unique_key = "flag")] pub shop: i32,
    #[encrypted(searchable)] #[sea_orm(unique_key = "flag")] pub is_main: bool,
    #[encrypted(searchable, lowercase, pad = 32)] #[sea_orm(unique)] pub email: String,
    #[encrypted(searchable)] #[sea_orm(unique)] pub token: Uuid,
    #[encrypted(index(prefix = 2))] pub name: String,
    #[encrypted(bound_to = "shop")] pub card: Secret<String>,
    #[encrypted] pub photo: Option<Vec<u8>>,
    #[encrypted] pub age: i8,
    #[encrypted] pub balance: Decimal,
    #[encrypted] pub weight: f32,
    #[encrypted] pub initial: char,
    #[encrypted(index(bucket = "year"))] pub born: Date,
    #[encrypted] pub wakes: Time,
    #[encrypted] pub seen: DateTimeUtc,
    #[encrypted] pub joined: TimeDateTime,
    #[encrypted] pub plan: Plan,
    #[encrypted] pub notes: Option<Json>,
});

const CUSTOMERS: i32 = 300;

fn sample(id: i32) -> customer::Model {
    customer::Model {
        id,
        shop: id / 2,
        is_main: id % 2 == 0,
        email: format!("real{id}@example.org"),
        token: Uuid::from_u128(id as u128),
        name: format!("Real {id}"),
        card: "real card".into(),
        photo: (id % 3 == 0).then(|| b"real photo".into()),
        age: -5,
        balance: Decimal::NEGATIVE_ONE,
        weight: -1.0,
        initial: 'R',
        born: Date::MIN,
        wakes: Time::MIN,
        seen: DateTimeUtc::UNIX_EPOCH,
        joined: time::macros::datetime!(1900-01-01 0:00),
        plan: Plan::Free,
        notes: None,
    }
}

/// Production has run, and has stopped.
async fn with_customers(db: &TestDb) {
    with_keys(db.keys(), async {
        db.create(customer::Entity).await;
        db.init(&[&db.key]).await;
        let all = (0..CUSTOMERS).map(|id| sample(id).into_active_model());
        customer::Entity::insert_many(all).exec_without_returning(db.db()).await.unwrap();
    })
    .await;
}

fn without_keys(db: &TestDb) -> MaskValues {
    MaskValues::new(db.pick("test.sqlite", &db.name, &db.name))
}

fn mask(db: &TestDb, staging: &Key) -> MaskValues {
    without_keys(db).keys(ring(&[staging]))
}

/// Every row of the state tables.
async fn state(db: &TestDb) -> String {
    let mut text = String::new();
    for table in STATE_TABLES.iter().chain(&[
        "dbcrypt_managed_keys",
        "dbcrypt_erasure_store",
        "dbcrypt_erasures",
    ]) {
        if db.has_table(table).await {
            text += &db.rows(&format!("SELECT * FROM {table}")).await.join("\n");
        }
    }
    text
}

async fn each_type_reads_back_and_every_constraint_holds(db: TestDb) {
    with_customers(&db).await;
    GuardColumns::new("test").run(&db).await.unwrap();
    let staging = key();
    let mask = mask(&db, &staging)
        .value("masked_customers.plan", "paid")
        .value("masked_customers.plan", "free");
    let mask = mask.value("masked_customers.email", "User{count}@Example.com");
    let preview = mask.preview(&db).await.unwrap();
    let values = CUSTOMERS as u64 * 14 + 100;
    assert_eq!((preview.is_complete(), preview.report().changed()), (true, values));
    db.assert_under("masked_customers", "email", &db.key).await;
    let report = preview.run().await.unwrap();
    assert_eq!((report.changed(), report.verified()), (values, values));
    assert!(!state(&db).await.contains(db.key.checksum().as_str()));

    db.init(&[&staging]).await;
    db.assert_under("masked_customers", "email", &staging).await;
    let all =
        customer::Entity::find().order_by_asc(customer::Column::Id).all(db.db()).await.unwrap();
    for (made_up, real) in all.iter().zip((0..CUSTOMERS).map(sample)) {
        assert_eq!(
            (made_up.id, made_up.shop, made_up.photo.is_some()),
            (real.id, real.shop, real.photo.is_some())
        );
        assert_eq!(made_up.email, format!("user{}@example.com", real.id + 1));
        assert_eq!(made_up.plan, [Plan::Paid, Plan::Free][real.id as usize % 2]);
        assert!(
            made_up.name != real.name && made_up.card != real.card && made_up.token != real.token
        );
        assert!(
            made_up.age > 0
                && made_up.weight > 0.0
                && made_up.born > real.born
                && made_up.notes.is_none()
        );
        assert!(made_up.photo.is_none() || made_up.photo != real.photo);
    }
    assert_eq!(all.iter().map(|own| &own.name).collect::<BTreeSet<_>>().len(), all.len());

    let seventh = all[7].clone();
    let by_token = customer::Entity::find().filter(customer::Column::Token.eq(seventh.token));
    assert_eq!(by_token.one(db.db()).await.unwrap().as_ref(), Some(&seventh));
    let by_name =
        customer::Entity::find().search().starts_with(customer::Column::Name, &seventh.name);
    assert_eq!(by_name.budget(100).all(db.db()).await.unwrap(), std::slice::from_ref(&seventh));
    let twin = customer::Model { email: seventh.email, ..sample(CUSTOMERS) };
    assert_duplicate(twin.into_active_model().insert(db.db()).await);
    sample(CUSTOMERS).into_active_model().insert(db.db()).await.unwrap();
    let rotated = RotateKeys::new("test").run(&db).await.unwrap();
    assert_eq!(rotated.changed(), 0);
}

async fn nothing_of_the_managed_keys_is_left(db: TestDb) {
    let (production, staging) = (key(), key());
    with_keys(db.keys(), db.with_links(8)).await;
    let second = key();
    RotateKeys::new("test").keys(ring(&[&second, &db.key])).run(&db).await.unwrap();
    ManageKeys::new().keys(ring(&[&second])).root_key(production.clone()).run(&db).await.unwrap();
    let wrapped = db.value("SELECT wrapped FROM dbcrypt_managed_keys").await;
    let own = refusal(without_keys(&db).root_key(production.clone()).run(&db).await, "not_a_copy");
    assert_has(&own.message, &["this root key opens"]);

    let report = without_keys(&db)
        .root_key(staging.clone())
        .preview(&db)
        .await
        .unwrap()
        .run()
        .await
        .unwrap();
    let left = state(&db).await;
    for trace in [&db.key, &second, &production]
        .map(|key| key.checksum().to_string())
        .iter()
        .chain([&wrapped])
    {
        assert!(!left.contains(trace), "{trace} is in:\n{left}");
    }
    assert_eq!(
        db.rows("SELECT checksum FROM dbcrypt_managed_keys").await,
        [report.key.unwrap().to_string()]
    );
    let scope = Init::new().root_key(staging).open_scope_from_env(&db).await.unwrap();
    let links = scope.run(async { link::Entity::find().all(db.db()).await }).await.unwrap();
    assert!(links.len() == 8 && links.iter().all(|own| !own.oauth_access_token.contains("access")));
    scope.close().await;

    // And back to keys that staging holds.
    let held = key();
    mask(&db, &held).run(&db).await.unwrap();
    assert_eq!(
        (
            db.count("dbcrypt_managed_keys").await,
            &*db.value("SELECT version FROM dbcrypt_schema").await
        ),
        (0, "1")
    );
    db.init(&[&held]).await;
}

async fn staging_gets_secrets_of_its_own(db: TestDb) {
    let production = Box::pin(with_keys(db.keys(), async {
        let store = with_visits(&db).await;
        erase(&db, 2).await;
        store
    }))
    .await;
    let (id, secrets) = (
        "SELECT database_id FROM dbcrypt_erasure_store",
        "SELECT * FROM dbcrypt_secrets ORDER BY name",
    );
    let before = (db.value(id).await, production.rows(secrets).await);
    let (staging, store) = (key(), db.sibling().await);
    refusal(mask(&db, &staging).run(&db).await, "erasure_store");
    let own = refusal(
        mask(&db, &staging).erasure_store(settings(&production)).run(&db).await,
        "not_a_copy",
    );
    assert_has(&own.message, &["this erasure store"]);
    let preview = mask(&db, &staging).erasure_store(settings(&store)).preview(&db).await.unwrap();
    assert!(!store.has_table("dbcrypt_secrets").await);
    assert_eq!(preview.run().await.unwrap().verified(), 3);

    let left = state(&db).await;
    assert!(!left.contains(&before.0) && !left.contains("erase|"), "{left}");
    assert_eq!((db.count("dbcrypt_erasures").await, store.count("dbcrypt_secrets").await), (0, 3));
    assert!(!std::path::Path::new(&db.name).join("test.sqlite-dbcrypt-secrets").exists());
    Box::pin(Init::new().erasure_store(settings(&store)).run(&db, staging.into())).await.unwrap();
    assert!(diagnosis(&db, 2).await.unwrap().is_some_and(|text| !text.contains("flu")));
    add(&db, 4, 2).await.unwrap();
    erase(&db, 1).await;
    assert_eq!(diagnosis(&db, 1).await.unwrap(), None);
    assert_eq!(production.rows(secrets).await, before.1);
}

async fn an_interruption_changes_nothing(db: TestDb) {
    with_keys(db.keys(), db.with_links(8)).await;
    let (keys, stop) =
        (db.rows("SELECT * FROM dbcrypt_keys").await, Arc::new(AtomicBool::new(false)));
    let mask = mask(&db, &key()).stop_when(stop.clone()).on_progress(move |progress| {
        stop.fetch_or(progress.phase == Phase::Rewriting && progress.done > 0, Ordering::Relaxed);
    });
    assert_eq!(assert_fails(mask.run(&db).await, &["interrupted"]).report().unwrap().changed(), 0);
    assert_eq!(db.rows("SELECT * FROM dbcrypt_keys").await, keys);
    db.assert_links(8, &[&db.key]).await;
}

async fn a_narrow_column_gets_short_values(db: TestDb) {
    db.sql("CREATE TABLE pins (id integer PRIMARY KEY, pin varchar(64)); INSERT INTO pins VALUES (1, '4711')").await;
    EncryptColumns::new("test").catalog_only().column("pins.pin").run(&db).await.unwrap();
    let staging = key();
    let too_long = incomplete(mask(&db, &staging).value("pins.pin", "far too long").run(&db).await);
    assert_has(&too_long.to_string(), &["too long for its column", "nothing was changed"]);
    db.assert_under("pins", "pin", &db.key).await;
    mask(&db, &staging).run(&db).await.unwrap();
    assert_eq!(
        crate::by_the_format::open(&staging, "pins.pin", &db.value("SELECT pin FROM pins").await)
            .unwrap(),
        "0"
    );
}

async fn it_works_under_safe_updates(db: TestDb) {
    with_keys(db.keys(), db.with_links(8)).await;
    let (staging, careful) = (key(), db.connect_with("SET sql_safe_updates = 1").await);
    mask(&db, &staging).run(&careful).await.unwrap();
    db.assert_under("user_links", "oauth_access_token", &staging).await;
}

async fn production_itself_is_refused(db: TestDb) {
    refusal(mask(&db, &key()).run(&db).await, "empty_catalog");
    with_keys(db.keys(), db.with_links(8)).await;
    refusal(MaskValues::new("staging").keys(key().into()).run(&db).await, "other_database");
    assert_eq!(refusal(mask(&db, &db.key).run(&db).await, "not_a_copy").allow.unwrap(), "own-keys");
    let running = KeyScope::open(&db, db.keys()).await.unwrap();
    refusal(mask(&db, &key()).run(&db).await, "instance");
    running.close().await;
    db.assert_links(8, &[&db.key]).await;

    // Once it is staging, its own key will do.
    let staging = key();
    for _ in 0..2 {
        assert_eq!(mask(&db, &staging).run(&db).await.unwrap().changed(), link::values(8));
    }
}

async fn a_value_that_cannot_be_made_up_is_asked_for(db: TestDb) {
    with_customers(&db).await;
    let (before, mask) =
        (db.rows("SELECT email FROM masked_customers ORDER BY id").await, mask(&db, &key()));
    assert_has(
        &refusal(mask.run(&db).await, "unfit").message,
        &["--value 'masked_customers.plan=VALUE'"],
    );
    let mask = mask.value("masked_customers.plan", "free");
    for (column, value, code, message) in [
        ("email", "a@example.com", "unfit", "300 different values where only 1"),
        ("age", "128", "unfit", "not an integer of its range"),
        ("born", "tomorrow", "unfit", "not a date"),
        ("notes", "{", "unfit", "not JSON"),
        ("shop", "1", "not_cataloged", "masked_customers.shop"),
    ] {
        let outcome =
            mask.clone().value(format!("masked_customers.{column}"), value).run(&db).await;
        assert_has(&refusal(outcome, code).message, &[message]);
    }
    // These show only on the way: a count that outgrows its type, and a variant that the linked enum lacks.
    for (column, value) in [("age", "{count}"), ("plan", "gold")] {
        let report = incomplete(
            mask.clone().value(format!("masked_customers.{column}"), value).run(&db).await,
        );
        assert!(report.changed() == 0 && report.failed() > 0);
    }
    assert_eq!(db.rows("SELECT email FROM masked_customers ORDER BY id").await, before);
}

async fn copies_outside_the_catalog_are_named(db: TestDb) {
    with_keys(db.keys(), db.with_links(8)).await;
    db.sql("CREATE TABLE archive AS SELECT id, oauth_access_token AS token FROM user_links").await;
    let report = mask(&db, &key()).run(&db).await.unwrap();
    let places = report
        .obstacles
        .iter()
        .filter(|own| own.code == "not_masked")
        .map(|own| &own.fields["place"]);
    assert_eq!(Vec::from_iter(places), ["archive.token"]);
}

async fn it_runs_beside_no_other_operation(db: TestDb) {
    with_keys(db.keys(), db.with_links(40)).await;
    let new = key();
    let rotate = RotateKeys::new("test").keys(ring(&[&new, &db.key])).batch_size(1).rate_limit(10);
    let refused = async {
        eventually(async || db.count_under("user_links", "oauth_access_token", &new).await > 0)
            .await;
        refusal(mask(&db, &key()).run(&db).await, "operation");
    };
    tokio::join!(rotate.run(&db), refused).0.unwrap();
    db.assert_links(40, &[&new]).await;
}
