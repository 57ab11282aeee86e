use crate::prelude::*;
use crate::proof::scanning::blob;

database_tests!(also(oracle_mysql, postgres13);
    the_database_refuses_what_is_not_encrypted,
    every_operation_works_under_a_guard,
    bytes_are_guarded_too,
    a_swapped_table_gets_a_guard_of_its_own,
    half_a_guard_is_no_guard,
    a_guard_names_no_database: mysql,
    a_start_waits_for_no_guarded_writer: postgres | mysql,
    an_old_snapshot_does_not_let_a_retired_key_in: postgres | mysql,
);

const REFUSED: [&str; 2] = ["dbcrypt guard", "user_links.oauth_access_token"];

fn guard() -> GuardColumns {
    GuardColumns::new("test")
}

async fn the_database_refuses_what_is_not_encrypted(db: TestDb) {
    db.with_links(2).await;
    let old_value = db.value("SELECT oauth_access_token FROM user_links WHERE id = 1").await;
    guard().run(&db).await.unwrap();
    guard().run(&db).await.unwrap();
    assert!(Status::new().run(&db).await.unwrap().columns.iter().all(|column| column.guarded));
    let set = |value: &str| {
        link::Entity::update_many()
            .col_expr(link::Column::OauthAccessToken, Expr::val(value))
            .exec(db.plain())
    };
    for value in [
        "hunter2",
        "",
        &format!("dbcrypt-hunter2{}", "x".repeat(60)),
        &old_value.to_uppercase(),
        &old_value[..30],
    ] {
        let error = assert_fails(set(value).await, &REFUSED);
        assert!(!format!("{error:?}").contains("hunter2"));
    }
    let error = assert_fails(
        db.try_sql("INSERT INTO user_links VALUES (9, 'p', 'hunter2', NULL)").await,
        &REFUSED,
    );
    assert!(!format!("{error:?}").contains("hunter2"));

    link::sample(3).into_active_model().insert(db.db()).await.unwrap();
    let (new, _) = db.rotate().await;
    assert_fails(set(&old_value).await, &REFUSED);
    db.assert_links(3, &[&new]).await;
    guard().down(&SchemaManager::new(db.plain())).await.unwrap();
    set("anything").await.unwrap();
}

async fn every_operation_works_under_a_guard(db: TestDb) {
    db.with_links(2).await;
    db.sql("UPDATE user_links SET oauth_refresh_token = 'refresh-1' WHERE id = 1").await;
    guard().run(&db).await.unwrap();
    // Plaintext that was there before does not block other changes to its row.
    db.sql("UPDATE user_links SET provider = 'github', oauth_refresh_token = oauth_refresh_token")
        .await;
    EncryptColumns::new("test").column("user_links.oauth_refresh_token").run(&db).await.unwrap();
    let new = db.promote().await;
    RotateKeys::new("test").atomic().run(&db).await.unwrap();
    db.assert_links(2, &[&new]).await;

    let report = DecryptColumns::new("test")
        .column("user_links.oauth_refresh_token")
        .run(&db)
        .await
        .unwrap();
    assert_has(&report.to_string(), &["removed the guard of user_links.oauth_refresh_token"]);
    assert_fails(db.try_sql("UPDATE user_links SET oauth_access_token = 'x'").await, &REFUSED);
    PurgeUnreadable::new("test").all().run(&db).await.unwrap();
    assert_eq!(db.count("user_links").await, 0);
}

async fn bytes_are_guarded_too(db: TestDb) {
    db.create(blob::Entity).await;
    db.init(&[&db.key]).await;
    guard().column("blobs.content").run(&db).await.unwrap();
    blob::Model { id: 1, content: vec![] }.into_active_model().insert(db.db()).await.unwrap();
    for bytes in [vec![], vec![0xff_u8; 80]] {
        assert_fails(
            blob::Entity::update_many()
                .col_expr(blob::Column::Content, Expr::val(bytes))
                .exec(db.plain())
                .await,
            &["dbcrypt guard"],
        );
    }
    db.rotate().await;
}

const PLAINTEXT: &str = "INSERT INTO user_links VALUES (9, 'p', 'plain', NULL)";

async fn a_swapped_table_gets_a_guard_of_its_own(db: TestDb) {
    db.with_links(1).await;
    guard().run(&db).await.unwrap();
    db.sql(
        "ALTER TABLE user_links RENAME TO was;
         CREATE TABLE user_links (id integer, provider text, oauth_access_token text, oauth_refresh_token text, CONSTRAINT fresh PRIMARY KEY (id));
         INSERT INTO user_links SELECT * FROM was",
    )
    .await;
    assert!(Status::new().run(&db).await.unwrap().columns.iter().all(|column| !column.guarded));
    guard().run(&db).await.unwrap();
    assert_fails(db.try_sql(PLAINTEXT).await, &REFUSED);
    DecryptColumns::new("test").run(&db).await.unwrap();
    db.sql(PLAINTEXT).await;
    assert_fails(db.try_sql(&PLAINTEXT.replace("user_links", "was")).await, &REFUSED);
}

async fn triggers(db: &TestDb) -> Vec<String> {
    db.rows(db.pick(
        "SELECT name FROM sqlite_master WHERE type = 'trigger' ORDER BY 1",
        "SELECT tgname::text FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1",
        "SELECT trigger_name FROM information_schema.triggers WHERE trigger_schema = DATABASE() ORDER BY 1",
    ))
    .await
}

async fn half_a_guard_is_no_guard(db: TestDb) {
    db.with_links(1).await;
    let one = guard().column("user_links.oauth_access_token");
    one.run(&db).await.unwrap();
    let names = triggers(&db).await;
    one.run(&db).await.unwrap();
    assert_eq!(triggers(&db).await, names, "a sound guard was replaced");

    db.sql(&format!(
        "{} {}",
        db.pick("DROP TRIGGER", "ALTER TABLE user_links DISABLE TRIGGER", "DROP TRIGGER"),
        names[0]
    ))
    .await;
    assert!(!Status::new().run(&db).await.unwrap().columns[0].guarded);
    one.run(&db).await.unwrap();
    assert_fails(db.try_sql(PLAINTEXT).await, &REFUSED);
}

/// A dump holds the text that each trigger was made with.
async fn a_guard_names_no_database(db: TestDb) {
    db.with_links(1).await;
    guard().run(&db).await.unwrap();
    for trigger in triggers(&db).await {
        let shown = db
            .query_one_raw(sea_orm::Statement::from_string(
                db.backend(),
                format!("SHOW CREATE TRIGGER {trigger}"),
            ))
            .await;
        let text: String = shown.unwrap().unwrap().try_get_by_index(2).unwrap();
        assert!(text.contains("dbcrypt_keys") && !text.contains(&db.name), "{text}");
    }
}

/// The transaction stays open throughout, so anything that waited for it would never end.
async fn a_start_waits_for_no_guarded_writer(db: TestDb) {
    db.with_links(1).await;
    guard().run(&db).await.unwrap();
    let open = db.begin().await.unwrap();
    link::sample(2).into_active_model().insert(&open).await.unwrap();
    let impatient = db
        .connect_with(db.pick("", "SET lock_timeout = '1s'", "SET innodb_lock_wait_timeout = 1"))
        .await;
    for keys in [db.keys(), ring(&[&key(), &db.key])] {
        with_keys(keys.clone(), dbcrypt::init(&impatient, keys)).await.unwrap();
    }
    link::sample(3).into_active_model().insert(&impatient).await.unwrap();
    open.commit().await.unwrap();
}

async fn an_old_snapshot_does_not_let_a_retired_key_in(db: TestDb) {
    db.with_links(1).await;
    guard().run(&db).await.unwrap();
    let stored = db.value("SELECT oauth_access_token FROM user_links").await;
    let old =
        db.begin_with_config(Some(sea_orm::IsolationLevel::RepeatableRead), None).await.unwrap();
    old.execute_unprepared("SELECT count(*) FROM dbcrypt_keys").await.unwrap();
    db.sql("UPDATE dbcrypt_keys SET retired_at = 1, closed_by = 'retired'").await;
    assert!(old.execute_unprepared(&PLAINTEXT.replace("plain", &stored)).await.is_err());
}
