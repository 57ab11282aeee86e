use crate::operations::adopting::encrypt;
use crate::prelude::*;
use crate::schemas::dependents::{PLAIN, people};
use crate::startup::starting::{before, renamed};

database_tests!(
    a_renamed_table_is_healed_by_the_migration,
    a_renamed_column_is_healed_without_the_entity,
    a_split_column_is_healed_and_never_by_a_rotation,
    a_wrong_label_changes_nothing,
    duplicates_across_labels_are_named,
    duplicates_across_keys_or_forms_are_named,
    equal_values_that_the_index_allows_are_no_duplicates,
);

fn relabel(column: &str, from: &str) -> RelabelColumn {
    RelabelColumn::new("test", column, from)
}

async fn a_renamed_table_is_healed_by_the_migration(db: TestDb) {
    db.create(before::Entity).await;
    db.init(&[&db.key]).await;
    before::Model { id: 1, token: "hunter2".into() }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    db.sql("ALTER TABLE old_name RENAME TO new_name; CREATE TABLE seen (token text)").await;
    db.running_trigger("watch", "UPDATE", "new_name", "INSERT INTO seen VALUES (NEW.token)").await;
    assert_fails(
        dbcrypt::init(&db, db.keys()).await,
        &["dbcrypt relabel new_name.token --from old_name.token"],
    );

    relabel("new_name.token", "old_name.token").up(&SchemaManager::new(db.plain())).await.unwrap();
    db.init(&[&db.key]).await;
    assert_eq!(renamed::Entity::find().one(db.db()).await.unwrap().unwrap().token, "hunter2");
    // Every value that the column held on the way.
    db.assert_under("seen", "token", &db.key).await;
}

async fn a_renamed_column_is_healed_without_the_entity(db: TestDb) {
    people(&db, "").await;
    encrypt("people.email").searchable().run(&db).await.unwrap();
    GuardColumns::new("test").run(&db).await.unwrap();
    db.sql("ALTER TABLE people RENAME COLUMN email TO mail").await;
    assert_fails(
        encrypt("people.mail").run(&db).await,
        &["dbcrypt relabel people.mail --from people.email"],
    );

    let heal = relabel("people.mail", "people.email").catalog_only();
    assert_eq!(heal.clone().dry_run().run(&db).await.unwrap().changed(), 2);
    assert_eq!(db.count("dbcrypt_columns WHERE column_name = 'mail'").await, 0);
    assert_eq!(
        (heal.run(&db).await.unwrap().changed(), heal.run(&db).await.unwrap().changed()),
        (2, 0)
    );
    assert_eq!(
        db.value("SELECT label, searchable FROM dbcrypt_columns WHERE column_name = 'mail'").await,
        "people.mail|1"
    );
    assert_fails(db.try_sql("UPDATE people SET mail = 'plain'").await, &["dbcrypt guard"]);
    db.rotate().await;
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT mail FROM people ORDER BY id").await, PLAIN);
}

/// `guests`, whose first address is also in `people`, with both encrypted.
async fn guests(db: &TestDb) {
    people(db, db.pick("", "", "COLLATE utf8mb4_bin")).await;
    db.sql("CREATE TABLE guests (id integer PRIMARY KEY, email text); INSERT INTO guests VALUES (3, 'bob@example.com'), (4, 'd@example.com')").await;
    encrypt("people.email").column("guests.email").searchable().run(db).await.unwrap();
}

const COPY: &str = "INSERT INTO people (id, email) SELECT id, email FROM guests";

async fn a_split_column_is_healed_and_never_by_a_rotation(db: TestDb) {
    guests(&db).await;
    db.sql(COPY).await;
    let new = db.promote().await;
    let report = incomplete(RotateKeys::new("test").run(&db).await);
    assert_has(&report.to_string(), &["people.email at id=3", "dbcrypt relabel"]);
    assert_eq!(db.count_under("people", "email", &db.key).await, 2);

    assert_eq!(relabel("people.email", "guests.email").run(&db).await.unwrap().changed(), 2);
    assert_eq!(RotateKeys::new("test").run(&db).await.unwrap().retired, [db.key.checksum()]);
    DecryptColumns::new("test").keys(new.into()).run(&db).await.unwrap();
    assert_eq!(
        db.rows("SELECT email FROM people WHERE id > 2 ORDER BY id").await,
        ["bob@example.com", "d@example.com"]
    );
}

async fn a_wrong_label_changes_nothing(db: TestDb) {
    guests(&db).await;
    db.sql("ALTER TABLE guests RENAME TO visitors").await;
    let stored = db.rows("SELECT email FROM visitors ORDER BY id").await;
    assert_eq!(incomplete(relabel("visitors.email", "guest.email").run(&db).await).failed(), 2);
    assert_fails(relabel("visitors.email", "visitors.email").run(&db).await, &["its own label"]);
    assert_fails(
        relabel("visitors.id", "guests.email").run(&db).await,
        &["cannot relabel visitors.id"],
    );
    assert_eq!(db.rows("SELECT email FROM visitors ORDER BY id").await, stored);
    assert_eq!(db.count("dbcrypt_columns WHERE table_name = 'visitors'").await, 0);
}

async fn duplicates_across_labels_are_named(db: TestDb) {
    guests(&db).await;
    db.sql(&format!("{COPY}; CREATE UNIQUE INDEX one_each ON people (email)")).await;
    let error = assert_fails(
        relabel("people.email", "guests.email").run(&db).await,
        &["one_each", "at id=2 and at id=3"],
    );
    assert!(!error.to_string().contains("bob"));
    db.sql("DELETE FROM people WHERE id = 3").await;
    assert_eq!(relabel("people.email", "guests.email").run(&db).await.unwrap().changed(), 1);
}

async fn duplicates_across_keys_or_forms_are_named(db: TestDb) {
    db.create(user::Entity).await;
    db.init(&[&db.key]).await;
    user::new("a@example.com").insert(db.db()).await.unwrap();
    let restored = db.value("SELECT email FROM users").await;
    let (new, _) = db.rotate().await;
    for (value, keys) in [("a@example.com", vec![&new]), (&restored, vec![&new, &db.key])] {
        db.bind("INSERT INTO users (id, name, email) VALUES (7, 'restored', ?)", [value.into()])
            .await;
        assert_fails(
            encrypt("users.email").keys(ring(&keys)).run(&db).await,
            &["users.email", "at id=1 and at id=7"],
        );
        if keys.len() == 2 {
            assert_fails(
                RotateKeys::new("test").keys(ring(&keys)).run(&db).await,
                &["at id=1 and at id=7"],
            );
        }
        db.sql("DELETE FROM users WHERE id = 7").await;
    }
}

async fn equal_values_that_the_index_allows_are_no_duplicates(db: TestDb) {
    guests(&db).await;
    db.sql(&format!(
        "{COPY}; UPDATE people SET note = CASE WHEN id < 3 THEN 'here' ELSE 'there' END"
    ))
    .await;
    db.sql("CREATE UNIQUE INDEX per_note ON people (note, email)").await;
    if db.pick(true, true, false) {
        db.sql("CREATE UNIQUE INDEX while_here ON people (email) WHERE note = 'here'").await;
    }
    assert_eq!(relabel("people.email", "guests.email").run(&db).await.unwrap().changed(), 2);
}
