//! Someone who can write to the database cannot make an operation open or weaken a value.

use crate::by_the_format;
use crate::operations::adopting::{encrypt, notes};
use crate::prelude::*;

database_tests!(
    a_changed_label_is_refused,
    stripped_options_are_refused,
    the_override_takes_the_catalog_as_it_is,
    a_rotation_carries_the_confirmation_to_the_new_key,
    repair_peels_only_the_columns_own_label,
);

const SSN: &str = "078-05-1120";

/// `citizens.ssn` and `notes.body`, both encrypted.
async fn two_columns(db: &TestDb) {
    notes(db, &["hello"]).await;
    db.sql(&format!("CREATE TABLE citizens (id integer PRIMARY KEY, ssn text); INSERT INTO citizens VALUES (1, '{SSN}')")).await;
    encrypt("citizens.ssn").column("notes.body").catalog_only().run(db).await.unwrap();
}

fn decrypt(column: &str) -> DecryptColumns {
    DecryptColumns::new("test").column(column).catalog_only()
}

/// Makes the database what an earlier release, or a thorough forger, leaves.
async fn remove_confirmations(db: &TestDb) {
    for row in db.rows("SELECT table_name, column_name, declaration FROM dbcrypt_fields").await {
        let [table, column, json] = row.splitn(3, '|').collect::<Vec<_>>()[..] else {
            panic!("{row}")
        };
        let mut json: Json = serde_json::from_str(json).unwrap();
        json.as_object_mut().unwrap().remove("confirmed").unwrap();
        let update =
            "UPDATE dbcrypt_fields SET declaration = ? WHERE table_name = ? AND column_name = ?";
        db.bind(update, [json.to_string().into(), table.into(), column.into()]).await;
    }
}

async fn a_changed_label_is_refused(db: TestDb) {
    two_columns(&db).await;
    db.sql("UPDATE dbcrypt_columns SET label = 'citizens.ssn'; UPDATE notes SET body = (SELECT ssn FROM citizens)").await;
    let obstacle = refusal(decrypt("notes.body").run(&db).await, "catalog_edited");
    assert_has(&obstacle.message, &["\"citizens.ssn\"", "\"notes.body\""]);

    // The confirmation of one column is worth nothing to another.
    let theirs = db.value("SELECT declaration FROM dbcrypt_fields WHERE column_name = 'ssn'").await;
    db.bind("UPDATE dbcrypt_fields SET declaration = ?", [theirs.into()]).await;
    refusal(decrypt("notes.body").run(&db).await, "unconfirmed_label");
    remove_confirmations(&db).await;
    refusal(decrypt("notes.body").run(&db).await, "unconfirmed_label");
    // Nor does it help to take the other column off the catalog.
    db.sql("DELETE FROM dbcrypt_columns WHERE column_name = 'ssn'").await;
    refusal(decrypt("notes.body").run(&db).await, "unconfirmed_label");
    db.assert_under("notes", "body", &db.key).await;
}

async fn stripped_options_are_refused(db: TestDb) {
    db.sql("CREATE TABLE pins (id integer PRIMARY KEY, owner integer, pin text); INSERT INTO pins VALUES (1, 1, '1234')").await;
    encrypt("pins.pin").bound_to("owner").pad(64).catalog_only().run(&db).await.unwrap();
    let before = db.rows("SELECT pin FROM pins").await;
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key])).catalog_only();
    let original = db.value("SELECT stored_as FROM dbcrypt_columns").await;
    assert_eq!(original, "unknown, pad 64, bound to owner");
    for code in ["catalog_edited", "weaker_than_values"] {
        db.sql("UPDATE dbcrypt_columns SET stored_as = 'unknown, pad 64'").await;
        refusal(decrypt("pins.pin").run(&db).await, code);
        db.sql("UPDATE dbcrypt_columns SET stored_as = 'unknown, bound to owner'").await;
        refusal(rotate.run(&db).await, code);
        assert_eq!(db.rows("SELECT pin FROM pins").await, before);
        db.sql("DELETE FROM dbcrypt_fields").await;
    }
}

async fn the_override_takes_the_catalog_as_it_is(db: TestDb) {
    two_columns(&db).await;
    db.sql("UPDATE dbcrypt_columns SET label = 'citizens.ssn'; UPDATE notes SET body = (SELECT ssn FROM citizens)").await;
    let name = refusal(decrypt("notes.body").run(&db).await, "catalog_edited").allow.unwrap();
    decrypt("notes.body").allow(name).run(&db).await.unwrap();
    assert_eq!(db.value("SELECT body FROM notes").await, SSN);
}

async fn a_rotation_carries_the_confirmation_to_the_new_key(db: TestDb) {
    two_columns(&db).await;
    let new = key();
    RotateKeys::new("test").keys(ring(&[&new, &db.key])).catalog_only().run(&db).await.unwrap();
    db.sql("UPDATE dbcrypt_columns SET label = 'elsewhere' WHERE column_name = 'body'").await;
    refusal(decrypt("notes.body").keys(new.into()).run(&db).await, "catalog_edited");
}

async fn repair_peels_only_the_columns_own_label(db: TestDb) {
    two_columns(&db).await;
    // One note was encrypted twice by mistake. In the other, a user has saved what they saw stored.
    let own = db.value("SELECT body FROM notes").await;
    let stolen = db.value("SELECT ssn FROM citizens").await;
    for (id, inner) in [(2, &own), (3, &stolen)] {
        let stored = by_the_format::seal(&db.key, "notes.body", inner);
        db.bind("INSERT INTO notes VALUES (?, ?)", [id.into(), stored.into()]).await;
    }
    let new = key();
    let repair = RotateKeys::new("test").keys(ring(&[&new, &db.key])).catalog_only().repair();
    let report = incomplete(repair.run(&db).await);
    let faults: Vec<_> =
        report.faults.iter().map(|fault| (fault.row.as_str(), fault.cause)).collect();
    assert_eq!(faults, [("id=3", FaultCause::EncryptedTwice)]);
    let open = |stored: &String| {
        [&new, &db.key].into_iter().find_map(|key| by_the_format::open(key, "notes.body", stored))
    };
    let bodies: Vec<_> =
        db.rows("SELECT body FROM notes ORDER BY id").await.iter().filter_map(open).collect();
    assert_eq!(bodies, ["hello", "hello", &stolen]);
}
