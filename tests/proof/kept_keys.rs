//! Retired keys that the database keeps, and `recover` and `forget`.

use std::time::Duration;

use dbcrypt::{Init, Key};

use crate::prelude::*;

database_tests!(also(statement_log);
    a_restored_row_is_recovered,
    a_kept_key_is_carried_forward_and_never_in_the_clear,
    a_forgotten_key_recovers_nothing,
    keeping_can_be_shortened_or_switched_off,
    a_unique_column_and_a_stray_table_are_recovered,
);

/// Returns the statement that brings back row 2 as it is now.
async fn backup(db: &TestDb) -> String {
    let value = db.value("SELECT oauth_access_token FROM user_links WHERE id = 2").await;
    format!("UPDATE user_links SET oauth_access_token = '{value}' WHERE id = 2")
}

async fn kept(db: &TestDb) -> Vec<String> {
    db.rows("SELECT checksum FROM dbcrypt_keys WHERE sentinel LIKE '% %' ORDER BY created_at").await
}

async fn a_restored_row_is_recovered(db: TestDb) {
    db.with_links(3).await;
    let restore = backup(&db).await;
    let (new, report) = db.rotate().await;
    let until = report.kept[0].until;
    assert_eq!((until - chrono::Utc::now()).num_days(), 29);
    assert_has(
        &report.to_string(),
        &[&format!("keeps key {} until {}", db.key.checksum(), until.date_naive())],
    );
    db.sql(&restore).await;

    assert_fails(link::Entity::find().all(db.db()).await, &["dbcrypt recover"]);
    assert_fails(Verify::new().run(&db).await, &["id=2", "dbcrypt recover"]);
    assert_fails(DecryptColumns::new("test").dry_run().run(&db).await, &["id=2"]);
    assert_has(
        &PurgeUnreadable::new("test").run(&db).await.unwrap().to_string(),
        &["1 value", "dbcrypt recover"],
    );
    let status = Status::new().run(&db).await.unwrap();
    assert_eq!(status.keys[1].kept_until, Some(until));
    assert_has(&status.keys[1].to_string(), &["dbcrypt recover", "keeps it until"]);

    assert_eq!(RecoverValues::new("test").dry_run().run(&db).await.unwrap().changed(), 1);
    assert_eq!(db.count_under("user_links", "oauth_access_token", &db.key).await, 1);
    assert_eq!(RecoverValues::new("test").run(&db).await.unwrap().changed(), 1);
    db.assert_links(3, &[&new]).await;
    let entry = audit(&db, 1).await.unwrap().remove(0);
    assert_eq!([entry.operation, entry.outcome], ["recover", "done"]);
}

async fn rotate_on(db: &TestDb, from: &Key, rotate: RotateKeys) -> Key {
    let next = key();
    db.init(&[&next, from]).await;
    rotate.run(db).await.unwrap();
    db.init(&[&next]).await;
    next
}

async fn a_kept_key_is_carried_forward_and_never_in_the_clear(db: TestDb) {
    db.with_links(3).await;
    let restore = backup(&db).await;
    let (second, report) = db.rotate().await;
    let third = rotate_on(&db, &second, RotateKeys::new("test")).await;
    ForgetKey::new(second.checksum()).run(&db).await.unwrap();
    let status = Status::new().run(&db).await.unwrap();
    assert_eq!(status.keys[2].kept_until, Some(report.kept[0].until));
    let state = [
        db.rows("SELECT * FROM dbcrypt_keys").await,
        db.rows("SELECT details FROM dbcrypt_audit").await,
    ]
    .concat();
    assert!(!state.concat().contains(&db.key.expose_base64()[..12]));

    db.sql(&restore).await;
    RecoverValues::new("test").run(&db).await.unwrap();
    db.assert_links(3, &[&third]).await;
    let before = db.rows("SELECT sentinel FROM dbcrypt_keys ORDER BY checksum").await;
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT sentinel FROM dbcrypt_keys ORDER BY checksum").await, before);
}

async fn a_forgotten_key_recovers_nothing(db: TestDb) {
    db.with_links(3).await;
    let restore = backup(&db).await;
    let (new, _) = db.rotate().await;
    db.sql(&restore).await;
    assert_fails(ForgetKey::new(new.checksum()).run(&db).await, &["is not kept"]);
    assert_fails(ForgetKey::new(key().checksum()).run(&db).await, &["has no key"]);
    let forget = ForgetKey::new(db.key.checksum());
    assert_eq!(forget.clone().dry_run().run(&db).await.unwrap().losses[0].values, 1);
    assert_eq!(kept(&db).await.len(), 1);
    forget.run(&db).await.unwrap();
    assert_eq!(audit(&db, 1).await.unwrap()[0].details["forgotten"][0], db.key.checksum().as_str());
    assert_fails(RecoverValues::new("test").run(&db).await, &["open no kept key", "id=2"]);

    // Rotating with the key at hand does not bring it back.
    RotateKeys::new("test").keys(ring(&[&new, &db.key])).run(&db).await.unwrap();
    assert!(kept(&db).await.is_empty());
}

async fn keeping_can_be_shortened_or_switched_off(db: TestDb) {
    db.with_links(3).await;
    let second = rotate_on(&db, &db.key, RotateKeys::new("test").keep_for(Duration::ZERO)).await;
    assert!(kept(&db).await.is_empty());
    let third =
        rotate_on(&db, &second, RotateKeys::new("test").keep_for(Duration::from_secs(2))).await;
    Init::new().lease(Duration::from_secs(1)).run(&db, third.into()).await.unwrap();
    eventually(async || kept(&db).await.is_empty()).await;
    let entry = audit(&db, 1).await.unwrap().remove(0);
    assert_eq!(
        (&*entry.operation, &entry.details["forgotten"][0]),
        ("forget", &second.checksum().as_str().into())
    );
}

async fn a_unique_column_and_a_stray_table_are_recovered(db: TestDb) {
    db.create(user::Entity).await;
    db.init(&[&db.key]).await;
    user::new("a@example.com").insert(db.db()).await.unwrap();
    let old = db.value("SELECT email FROM users").await;
    let (new, _) = db.rotate().await;
    db.sql(&format!("INSERT INTO users (id, name, email) VALUES (7, 'restored', '{old}')")).await;
    assert_fails(RecoverValues::new("test").run(&db).await, &["id=1", "id=7"]);

    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, email text); INSERT INTO archive SELECT id, email FROM users WHERE id = 7").await;
    db.sql("DELETE FROM users WHERE id = 1").await;
    RegisterColumn::new("test", "archive.email", "users.email").run(&db).await.unwrap();
    assert_eq!(RecoverValues::new("test").run(&db).await.unwrap().changed(), 2);
    db.assert_under("archive", "email", &new).await;
    assert!(user::new("a@example.com").insert(db.db()).await.is_err(), "a duplicate got in");
}
