use crate::prelude::*;
use crate::scanning::blob;

database_tests!(
    the_database_refuses_what_is_not_encrypted,
    every_operation_works_under_a_guard,
    bytes_are_guarded_too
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
            .exec(db.db())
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
    guard().down(&SchemaManager::new(db.db())).await.unwrap();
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
                .exec(db.db())
                .await,
            &["dbcrypt guard"],
        );
    }
    db.rotate().await;
}
