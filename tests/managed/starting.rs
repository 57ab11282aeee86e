use base64::Engine;

use super::*;
use crate::by_the_format;

database_tests!(also(galera, oracle_mysql, postgres13);
    the_first_start_makes_one_key,
    no_key_is_made_beside_ciphertext,
    a_wrong_root_key_or_deployment_is_refused,
    only_the_stored_key_writes,
    one_process_follows_one_database: sqlite,
    options_that_cannot_work_are_refused: sqlite,
    the_test_helpers_work,
);

async fn the_first_start_makes_one_key(db: TestDb) {
    let root = key();
    db.create(link::Entity).await;
    assert_fails(
        init(root.clone()).read_only().open_scope_from_env(&db).await,
        &["no managed keys"],
    );
    let starts = (0..4).map(|_| instance(&db, init(root.clone())));
    let instances = futures_util::future::join_all(starts).await;
    for (id, instance) in (1..).zip(&instances) {
        write(instance, id).await.unwrap();
    }
    assert_reads(&instances[0], 4).await;
    assert_reads(&instance(&db, init(root.clone()).read_only()).await, 4).await;

    let (first, rows) = (write_key(&db, root.clone()).await, stored(&db).await);
    assert_eq!((rows.len(), db.count("dbcrypt_keys").await), (1, 1));
    assert!(!rows[0].contains(&first.expose_base64()[..20]));
    let value = db.value("SELECT oauth_refresh_token FROM user_links WHERE id = 1").await;
    assert_eq!(
        by_the_format::open(&first, "user_links.oauth_refresh_token", &value).unwrap(),
        "refresh-1"
    );

    // What the format page says is wrapped.
    let base64 = base64::engine::general_purpose::STANDARD;
    let wrapped =
        base64.decode(db.value("SELECT wrapped FROM dbcrypt_managed_keys").await).unwrap();
    let expected =
        [&[1][..], &base64.decode(first.expose_base64()).unwrap(), &1_i64.to_be_bytes()].concat();
    assert_eq!(root.unwrap(&wrapped).await.unwrap(), expected);
}

async fn no_key_is_made_beside_ciphertext(db: TestDb) {
    with_keys(db.keys(), db.with_links(2)).await;
    let start = async || init(key()).open_scope_from_env(&db).await;
    assert_fails(start().await, &[db.key.checksum().as_str(), "not managed", "dbcrypt manage"]);
    db.drop_state().await;
    assert_fails(start().await, &["user_links.oauth_access_token holds ciphertext"]);
    // No entity knows this table.
    db.sql("ALTER TABLE user_links RENAME TO archive").await;
    assert_fails(start().await, &["archive.oauth_access_token holds ciphertext"]);
    assert!(db.try_sql("SELECT 1 FROM dbcrypt_managed_keys").await.is_err());
    db.sql("DELETE FROM archive").await;
    start().await.unwrap();
}

async fn a_wrong_root_key_or_deployment_is_refused(db: TestDb) {
    let (root, wrong) = (key(), key());
    let named = |name: &str| RootKey::from(root.clone()).deployment(name);
    started(&db, init(named("production"))).await.close().await;
    let before = stored(&db).await;
    let start = async |root: RootKey| init(root).open_scope_from_env(&db).await;
    let names = [wrong.checksum(), root.checksum()];
    assert_fails(
        start(wrong.clone().into()).await,
        &["wrong root key", names[0].as_str(), names[1].as_str()],
    );
    assert_fails(start(named("staging")).await, &["belongs to the deployment \"production\""]);
    assert_fails(start(root.clone().into()).await, &["DBCRYPT_DEPLOYMENT"]);
    assert_fails(generate(wrong.clone()).run(&db).await, &["wrong root key"]);
    assert_eq!(stored(&db).await, before);
    assert_reads(&start(RootKey::from(wrong).or(named("production"))).await.unwrap(), 3).await;
}

async fn only_the_stored_key_writes(db: TestDb) {
    let root = key();
    started(&db, init(root.clone())).await.close().await;
    let (own, stray) = (write_key(&db, root.clone()).await, key());
    let both = || ring(&[&stray, &own]);
    let parts = ["keys are managed", "manage --remove"];
    assert_fails(KeyScope::open(&db, both()).await, &parts);
    assert_fails(Init::new().read_only().open_scope(&db, both()).await, &parts);
    assert_fails(RotateKeys::new("test").keys(both()).run(&db).await, &parts);
    assert_fails(
        RotateKeys::new("test").keys(both()).root_key(root.clone()).run(&db).await,
        &parts,
    );
    refusal(
        PurgeUnreadable::new("test").keys(ring(&[&stray])).run(&db).await,
        "stored_is_not_lost",
    );
    let purged =
        PurgeUnreadable::new("test").keys(ring(&[&stray])).root_key(root).run(&db).await.unwrap();
    assert!(purged.losses.is_empty() && purged.retired.is_empty());
    assert_eq!(db.rows("SELECT checksum FROM dbcrypt_keys").await, [own.checksum().to_string()]);

    let configured = KeyScope::open(&db, ring(&[&own, &stray])).await.unwrap();
    assert_fails(configured.reload(both()).await, &parts);
    assert_reads(&configured, 3).await;
}

async fn one_process_follows_one_database(db: TestDb) {
    let (root, other) = (key(), sea_orm::Database::connect("sqlite::memory:").await.unwrap());
    init(root.clone()).run_from_env(&db).await.unwrap();
    assert_fails(init(root.clone()).run_from_env(&other).await, &["one database"]);
    assert_fails(dbcrypt::init(&other, export(&db, root.clone()).await).await, &["one database"]);
    assert_fails(dbcrypt::reload(key().into()).await, &["managed"]);
    // A replica, and a second start.
    init(root.clone()).read_only().run_from_env(&db.connect().await).await.unwrap();
    init(root.clone()).run_from_env(&db).await.unwrap();
    db.create(link::Entity).await;
    RotateKeys::new("test").generate().run(&db).await.unwrap();
    link::sample(1).into_active_model().insert(db.db()).await.unwrap();
    db.assert_under("user_links", TOKEN, &write_key(&db, root).await).await;
}

async fn options_that_cannot_work_are_refused(db: TestDb) {
    let day = Duration::from_secs(86_400);
    assert_fails(Init::new().rotate_every(day).run(&db, db.keys()).await, &["run_from_env"]);
    assert_fails(init(key()).rotate_every(day).read_only().run_from_env(&db).await, &["read-only"]);
    assert_fails(init(key()).rotate_every(Duration::ZERO).run_from_env(&db).await, &["above zero"]);
    db.init(&[&db.key]).await;
    refusal(generate(key()).keys(db.keys()).run(&db).await, "not_managed");
    let manage = ManageKeys::new().keys(db.keys()).root_key(db.key.clone());
    assert_fails(manage.run(&db).await, &["is also a data key"]);
}

async fn the_test_helpers_work(db: TestDb) {
    let instance = started(&db, init(key())).await;
    let before = stored(&db).await;
    let report = instance.run(dbcrypt::testing::rehearse_rotation(&db)).await.unwrap();
    assert_eq!(report.verified(), link::values(3));
    instance.run(dbcrypt::testing::assert_encrypted(&db, link::Column::OauthAccessToken)).await;
    assert_eq!(stored(&db).await, before);
    assert_reads(&instance, 3).await;
}
