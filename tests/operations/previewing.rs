//! A confirmed run never does more than its preview showed.

use std::time::Duration;

use crate::operations::adopting::{encrypt, notes};
use crate::operations::rotation::SNAPSHOT;
use crate::prelude::*;

database_tests!(
    rows_that_arrive_after_it_are_encrypted_too,
    a_purge_stops_at_any_other_loss,
    a_purge_stops_at_a_key_that_came_later,
    a_purge_is_held_to_it_in_its_transaction,
    a_column_that_came_later_is_not_decrypted,
    a_rotation_stops_at_a_key_that_came_later,
    a_kept_key_that_is_needed_again_stays,
    a_rebinding_takes_no_value_that_was_copied_later,
);

fn damage(id: i32) -> String {
    format!(
        "UPDATE user_links SET oauth_access_token = substr(oauth_access_token, 1, 44) WHERE id = {id}"
    )
}

/// Six links, of which the first is damaged, and no running application.
async fn one_damaged(db: &TestDb) -> PurgeUnreadable {
    with_keys(db.keys(), db.with_links(6)).await;
    db.sql(&damage(1)).await;
    PurgeUnreadable::new("test").keys(db.keys())
}

async fn rows_that_arrive_after_it_are_encrypted_too(db: TestDb) {
    notes(&db, &["one", "two"]).await;
    let preview = encrypt("notes.body").preview(&db).await.unwrap();
    assert!(preview.is_complete() && preview.report().dry_run);
    assert_eq!(preview.report().changed(), 2);
    assert!(!db.has_table("dbcrypt_keys").await);
    db.sql("INSERT INTO notes VALUES (3, 'three')").await;
    assert_eq!(preview.run().await.unwrap().changed(), 3);
    db.assert_under("notes", "body", &db.key).await;
}

async fn a_purge_stops_at_any_other_loss(db: TestDb) {
    let purge = one_damaged(&db).await;
    db.sql("CREATE TABLE grants (id integer PRIMARY KEY, link_id integer, FOREIGN KEY (link_id) REFERENCES user_links (id) ON DELETE CASCADE)").await;
    // More rows, as many rows but other ones, and more rows by a cascade.
    let changes = [
        (damage(2), "2 values"),
        (format!("DELETE FROM user_links WHERE id = 2; {}", damage(3)), "fingerprint"),
        ("INSERT INTO grants VALUES (1, 1)".into(), "grants: 1 row to delete"),
    ];
    for (change, difference) in changes {
        let preview = purge.preview(&db).await.unwrap();
        db.sql(&change).await;
        let before = db.rows(SNAPSHOT).await;
        let obstacle = refusal(preview.run().await, "not_as_shown");
        assert_has(&obstacle.fields["now"].to_string(), &[difference]);
        assert_eq!(obstacle.allow.as_deref(), Some("more-than-shown"));
        assert_eq!(db.rows(SNAPSHOT).await, before);
    }
    let preview = purge.allow("more-than-shown").preview(&db).await.unwrap();
    db.sql(&damage(4)).await;
    preview.run().await.unwrap();
    assert_eq!(db.rows("SELECT id FROM user_links ORDER BY id").await, ["5", "6"]);
}

async fn a_purge_stops_at_a_key_that_came_later(db: TestDb) {
    let (preview, new) = (one_damaged(&db).await.preview(&db).await.unwrap(), key());
    assert_eq!(preview.report().tables[0].deleted, 1);
    incomplete(RotateKeys::new("test").keys(ring(&[&new, &db.key])).run(&db).await);
    let before = db.rows(SNAPSHOT).await;
    assert_fails(preview.run().await, &[new.checksum().as_str()]);
    assert_eq!(db.rows(SNAPSHOT).await, before);
}

async fn a_purge_is_held_to_it_in_its_transaction(db: TestDb) {
    let preview = one_damaged(&db).await.preview(&db).await.unwrap();
    let transaction = db.begin().await.unwrap();
    transaction.execute_unprepared(&damage(2)).await.unwrap();
    // The run makes its plan before this commit, and deletes after it.
    let commit = async {
        tokio::time::sleep(Duration::from_secs(1)).await;
        transaction.commit().await.unwrap();
    };
    refusal(tokio::join!(preview.run(), commit).0, "not_as_shown");
    assert_eq!(db.count("user_links").await, 6);
}

async fn a_column_that_came_later_is_not_decrypted(db: TestDb) {
    notes(&db, &["one"]).await;
    db.sql(
        "CREATE TABLE pins (id integer PRIMARY KEY, pin text); INSERT INTO pins VALUES (1, '1234')",
    )
    .await;
    encrypt("notes.body").run(&db).await.unwrap();
    let preview = DecryptColumns::new("test").preview(&db).await.unwrap();
    encrypt("pins.pin").run(&db).await.unwrap();
    assert_has(&refusal(preview.run().await, "not_as_shown").message, &["now: column pins.pin"]);
    db.assert_under("pins", "pin", &db.key).await;
    db.assert_under("notes", "body", &db.key).await;
}

async fn a_rotation_stops_at_a_key_that_came_later(db: TestDb) {
    notes(&db, &["one"]).await;
    encrypt("notes.body").run(&db).await.unwrap();
    let (mine, theirs) = (key(), key());
    let rotate = |keys: &[&dbcrypt::Key]| RotateKeys::new("test").keys(ring(keys));
    let preview = rotate(&[&mine, &theirs, &db.key]).preview(&db).await.unwrap();
    rotate(&[&theirs, &db.key]).run(&db).await.unwrap();
    assert_has(
        &refusal(preview.run().await, "not_as_shown").message,
        &[theirs.checksum().as_str()],
    );
    db.assert_under("notes", "body", &theirs).await;
}

async fn a_kept_key_that_is_needed_again_stays(db: TestDb) {
    db.with_links(2).await;
    let backup = db.value("SELECT oauth_access_token FROM user_links WHERE id = 1").await;
    let (new, _) = db.rotate().await;
    let preview = ForgetKey::new(db.key.checksum()).preview(&db).await.unwrap();
    assert!(preview.report().losses.is_empty());
    db.bind("UPDATE user_links SET oauth_access_token = ? WHERE id = 1", [backup.into()]).await;
    assert_has(&refusal(preview.run().await, "not_as_shown").message, &["holds values of key"]);
    RecoverValues::new("test").run(&db).await.unwrap();
    db.assert_links(2, &[&new]).await;
}

async fn a_rebinding_takes_no_value_that_was_copied_later(db: TestDb) {
    db.sql("CREATE TABLE pins (id integer PRIMARY KEY, owner integer, pin text); INSERT INTO pins VALUES (1, 1, 'a'), (2, 2, 'b')").await;
    encrypt("pins.pin").bound_to("owner").run(&db).await.unwrap();
    db.sql("UPDATE pins SET owner = 7 WHERE id = 1").await;
    let preview = RebindValues::all("test", "pins.pin").preview(&db).await.unwrap();
    db.sql("INSERT INTO pins SELECT 3, 666, pin FROM pins WHERE id = 2").await;
    let before = db.rows("SELECT pin FROM pins ORDER BY id").await;
    assert_has(&refusal(preview.run().await, "not_as_shown").message, &["2 values to bind"]);
    assert_eq!(db.rows("SELECT pin FROM pins ORDER BY id").await, before);
}
