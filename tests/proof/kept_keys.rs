//! Retired keys that the database keeps, and `recover` and `forget`.

use std::time::Duration;

use base64::Engine;
use dbcrypt::{Init, Key};

use crate::by_the_format;
use crate::prelude::*;

database_tests!(also(statement_log, postgres13);
    a_restored_row_is_recovered,
    a_kept_key_is_carried_forward_and_never_in_the_clear,
    a_forgotten_key_recovers_nothing,
    keeping_can_be_shortened_or_switched_off,
    a_unique_column_and_a_stray_table_are_recovered,
    keeping_nothing_is_refused_while_keys_are_kept,
    a_changed_expiry_opens_nothing,
    a_copy_of_the_second_release_opens_and_gets_its_expiry_bound,
    a_stray_first_key_wraps_nothing,
    a_key_that_wraps_a_kept_key_is_needed,
    forgetting_says_what_it_found,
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

async fn status_of(db: &TestDb, keys: &[&Key], key: &Key) -> KeyStatus {
    let status = Status::new().keys(ring(keys)).run(db).await.unwrap();
    status.keys.into_iter().find(|own| own.checksum == key.checksum()).unwrap()
}

/// The three words of a kept key's row: the sentinel, the expiry and the copy.
async fn row_of(db: &TestDb, key: &Key) -> [String; 3] {
    let row = db
        .value(&format!("SELECT sentinel FROM dbcrypt_keys WHERE checksum = '{}'", key.checksum()))
        .await;
    row.split(' ').map(String::from).collect::<Vec<_>>().try_into().unwrap()
}

async fn set_row(db: &TestDb, key: &Key, words: [&str; 3]) {
    let values = [words.join(" ").into(), key.checksum().as_str().into()];
    db.bind("UPDATE dbcrypt_keys SET sentinel = ? WHERE checksum = ?", values).await;
}

/// Stores `key` under `wrapper` as the second release did.
async fn keep_unbound(db: &TestDb, key: &Key, wrapper: &Key) {
    let [sentinel, until, _] = row_of(db, key).await;
    let bytes = base64::engine::general_purpose::STANDARD.decode(&*key.expose_base64()).unwrap();
    let copy = by_the_format::seal(wrapper, &format!("dbcrypt kept key {}", key.checksum()), bytes);
    set_row(db, key, [&sentinel, &until, &copy]).await;
}

async fn keeping_nothing_is_refused_while_keys_are_kept(db: TestDb) {
    db.with_links(1).await;
    let (second, _) = db.rotate().await;
    let third = key();
    db.init(&[&third, &second]).await;
    let rotate = RotateKeys::new("test").keep_for(Duration::ZERO);
    let obstacle = refusal(rotate.run(&db).await, "still_kept");
    assert_has(&obstacle.message, &[&format!("dbcrypt forget {}", db.key.checksum())]);
    db.assert_under("user_links", "oauth_access_token", &second).await;
    refusal(
        RetireKey::new(db.key.checksum()).keep_for(Duration::ZERO).run(&db).await,
        "still_kept",
    );

    let report = rotate.allow(obstacle.allow.unwrap()).run(&db).await.unwrap();
    assert_eq!(report.safe_to_delete, [second.checksum()]);
    assert_eq!(kept(&db).await, [db.key.checksum().as_str()]);
}

async fn a_changed_expiry_opens_nothing(db: TestDb) {
    db.with_links(3).await;
    let restore = backup(&db).await;
    let (second, _) = db.rotate().await;
    let [sentinel, until, copy] = row_of(&db, &db.key).await;
    set_row(&db, &db.key, [&sentinel, "4102444800000", &copy]).await;
    let status = Status::new().run(&db).await.unwrap();
    assert!(status.keys.iter().all(|key| key.kept_until.is_none()));
    assert_has(&status.attention.concat(), &["does not open", "dbcrypt forget"]);

    // Not even the key itself vouches for the new time.
    let third = key();
    db.init(&[&third, &second]).await;
    let rotate = RotateKeys::new("test").keys(ring(&[&third, &second, &db.key]));
    assert!(refusal(rotate.run(&db).await, "kept_key_altered").allow.is_some());
    db.sql(&restore).await;
    assert_fails(RecoverValues::new("test").run(&db).await, &["open no kept key"]);

    set_row(&db, &db.key, [&sentinel, &until, &copy]).await;
    RecoverValues::new("test").run(&db).await.unwrap();
    rotate.run(&db).await.unwrap();
    assert!(status_of(&db, &[&third], &db.key).await.recoverable);
}

async fn a_copy_of_the_second_release_opens_and_gets_its_expiry_bound(db: TestDb) {
    db.with_links(3).await;
    let (second, report) = db.rotate().await;
    keep_unbound(&db, &db.key, &second).await;
    assert_eq!(status_of(&db, &[&second], &db.key).await.kept_until, Some(report.kept[0].until));

    let third = rotate_on(&db, &second, RotateKeys::new("test")).await;
    let [_, until, copy] = row_of(&db, &db.key).await;
    assert_eq!(until, report.kept[0].until.timestamp_millis().to_string());
    let label = format!("dbcrypt kept key {} until {until}", db.key.checksum());
    let (_, bytes) = by_the_format::envelope(&third, &label, &copy).unwrap();
    assert_eq!(Key::from_bytes(&bytes.try_into().unwrap()).checksum(), db.key.checksum());
}

async fn a_stray_first_key_wraps_nothing(db: TestDb) {
    db.with_links(1).await;
    let (second, _) = db.rotate().await;
    let [stray, unused, other] = [key(), key(), key()];
    let retire = RetireKey::new(unused.checksum()).keys(ring(&[&stray, &second, &unused]));
    assert_eq!(retire.run(&db).await.unwrap().kept.len(), 2);
    let report =
        RetireKey::new(other.checksum()).keys(ring(&[&stray, &other])).run(&db).await.unwrap();
    assert!(report.kept.is_empty() && report.obstacles.iter().any(|own| own.code == "no_wrapper"));
    for kept in [&db.key, &unused] {
        assert!(status_of(&db, &[&second], kept).await.recoverable);
        let unopened = status_of(&db, &[&stray], kept).await;
        assert!(unopened.kept_until.is_none() && !unopened.to_string().contains("keeps"));
    }
    // Outside the test's scope no key is installed.
    let keyless = db.clone();
    let keyless =
        tokio::spawn(async move { Status::new().run(&keyless).await.unwrap() }).await.unwrap();
    assert!(keyless.keys.iter().all(|key| !key.recoverable && !key.to_string().contains("keeps")));
    assert_eq!(keyless.keys.iter().filter(|key| key.kept_until.is_some()).count(), 2);
}

/// The first release rotates without moving kept keys.
async fn a_key_that_wraps_a_kept_key_is_needed(db: TestDb) {
    db.with_links(1).await;
    let (second, _) = db.rotate().await;
    let third = rotate_on(&db, &second, RotateKeys::new("test")).await;
    ForgetKey::new(second.checksum()).run(&db).await.unwrap();
    keep_unbound(&db, &db.key, &second).await;
    let wrapper = status_of(&db, &[&third, &second], &second).await;
    assert_eq!(
        (wrapper.verdict, &wrapper.wraps[..]),
        (KeyVerdict::InUse, &[db.key.checksum()][..])
    );
    assert_has(&wrapper.to_string(), &["still needed", "Run `dbcrypt rotate`"]);
    assert_eq!(status_of(&db, &[&third], &db.key).await.kept_until, None);
    refusal(RetireKey::new(second.checksum()).run(&db).await, "wraps_kept_key");

    RotateKeys::new("test").keys(ring(&[&third, &second])).run(&db).await.unwrap();
    assert_eq!(status_of(&db, &[&third], &second).await.verdict, KeyVerdict::SafeToDelete);
    assert!(status_of(&db, &[&third], &db.key).await.recoverable);
}

async fn forgetting_says_what_it_found(db: TestDb) {
    db.with_links(1).await;
    let old = db.value("SELECT oauth_access_token FROM user_links").await;
    let (new, _) = db.rotate().await;
    let forget = ForgetKey::new(db.key.checksum());
    let is_proven = |report: &Report| report.obstacles.iter().all(|own| own.code != "unproven");
    assert!(is_proven(forget.preview(&db).await.unwrap().report()));
    let with_wrong_keys = forget.clone().keys(db.keys()).dry_run().run(&db).await.unwrap();
    assert!(!is_proven(&with_wrong_keys));

    let twice = by_the_format::seal(&new, "user_links.oauth_access_token", &old);
    db.bind("UPDATE user_links SET oauth_access_token = ?", [twice.into()]).await;
    db.sql(&format!("CREATE TABLE restored (token text); INSERT INTO restored VALUES ('{old}')"))
        .await;
    let report = forget.run(&db).await.unwrap();
    assert!(!is_proven(&report) && kept(&db).await.is_empty());
    assert_has(
        &report.to_string(),
        &["restored.token holds values", "id=1", "encrypted twice", "Forgotten"],
    );
}
