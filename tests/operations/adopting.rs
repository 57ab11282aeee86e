use dbcrypt::Cause;

use crate::prelude::*;

database_tests!(
    a_new_database_is_adopted_without_downtime,
    lookalikes_are_encrypted_and_foreign_values_left,
    a_narrow_column_is_refused_with_its_alter: postgres | mysql,
    a_strict_table_is_refused_with_its_alter: sqlite,
    an_edit_in_case_or_spaces_is_not_lost,
    columns_that_would_break_are_refused,
    a_servers_error_quotes_no_value,
    it_replays_without_a_key,
    cells_of_every_shape_keep_their_row: sqlite,
);

crate::entity!(note, "notes", { #[encrypted(accept_plaintext)] pub body: Option<String> });

const BODIES: &str = "SELECT body FROM notes ORDER BY id";

pub async fn notes(db: &TestDb, bodies: &[&str]) {
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, body text)").await;
    for (id, body) in (1..).zip(bodies) {
        db.bind("INSERT INTO notes VALUES (?, ?)", [Value::Int(Some(id)), (*body).into()]).await;
    }
}

async fn read(db: &TestDb) -> Vec<String> {
    let notes = note::Entity::find().order_by_id_asc().all(db.db()).await.unwrap();
    notes.into_iter().filter_map(|note| note.body).collect()
}

pub fn encrypt(column: &str) -> EncryptColumns {
    EncryptColumns::new("test").column(column)
}

async fn a_new_database_is_adopted_without_downtime(db: TestDb) {
    notes(&db, &["one", ""]).await;
    db.sql("INSERT INTO notes VALUES (9, NULL)").await;
    assert_eq!(encrypt("notes.body").dry_run().run(&db).await.unwrap().changed(), 2);
    assert!(db.try_sql("SELECT 1 FROM dbcrypt_keys").await.is_err(), "a dry run made tables");
    assert_eq!(encrypt("notes.body").run(&db).await.unwrap().changed(), 2);
    let first = db.rows(BODIES).await;

    db.init(&[&db.key]).await;
    db.sql("INSERT INTO notes VALUES (3, 'from an old server')").await;
    assert_eq!(read(&db).await, ["one", "", "from an old server"]);
    assert_fails(Verify::new().run(&db).await, &["notes.body at id=3"]);
    assert_eq!(encrypt("notes.body").run(&db).await.unwrap().changed(), 1);
    assert_eq!(db.rows(BODIES).await[..2], first[..2]);
    db.assert_under("notes", "body", &db.key).await;

    // Plaintext that the field accepts needs no key, so it blocks no rotation.
    db.sql("INSERT INTO notes VALUES (4, 'later still')").await;
    db.rotate().await;
    assert_eq!(read(&db).await, ["one", "", "from an old server", "later still"]);
}

async fn lookalikes_are_encrypted_and_foreign_values_left(db: TestDb) {
    let lookalikes =
        ["dbcrypt-", "dbcrypt-is my password", "dbcrypt-1234567-notes", "DBCRYPT-NjMwZGNkMi0B"];
    notes(&db, &lookalikes).await;
    assert_eq!(read(&db).await, lookalikes);
    with_keys(
        key().into(),
        note::Model { id: 5, body: Some("x".into()) }.into_active_model().insert(db.db()),
    )
    .await
    .unwrap();
    let foreign = db.rows(BODIES).await.remove(4);

    let report = incomplete(encrypt("notes.body").run(&db).await);
    assert_eq!(
        (report.changed(), report.faults[0].row.as_str(), report.faults[0].cause),
        (4, "id=5", FaultCause::Unreadable(Cause::UnknownKey))
    );
    assert_eq!(db.rows(BODIES).await[4], foreign);
    assert!(
        note::Entity::find_by_id(5).one(db.db()).await.is_err(),
        "ciphertext is not plaintext to accept"
    );
    db.sql("DELETE FROM notes WHERE id = 5").await;
    db.assert_under("notes", "body", &db.key).await;
    assert_eq!(read(&db).await, lookalikes);
}

async fn a_narrow_column_is_refused_with_its_alter(db: TestDb) {
    let comment = db.pick("", "", " COMMENT 'it''s, ON UPDATE x'");
    db.sql(&format!("CREATE TABLE narrow (id integer PRIMARY KEY, pin varchar(60) NOT NULL DEFAULT 'none'{comment}, born date)")).await;
    db.sql("CREATE INDEX by_pin ON narrow (pin); INSERT INTO narrow VALUES (1, 'far too long', '2001-02-03')").await;
    let both = encrypt("narrow.pin").column("narrow.born");
    let Err(migration::Error::NeedsAlter { statements, .. }) = both.run(&db).await else {
        panic!("it was not refused")
    };
    assert_eq!(db.value("SELECT pin FROM narrow").await, "far too long");
    for statement in &statements {
        db.execute_unprepared(statement).await.unwrap();
    }
    both.run(&db).await.unwrap();
    db.assert_under("narrow", "pin", &db.key).await;
    both.down(&SchemaManager::new(db.plain())).await.unwrap();

    db.sql("INSERT INTO narrow (id) VALUES (2)").await;
    assert_eq!(
        db.rows("SELECT pin, born FROM narrow ORDER BY id").await,
        ["far too long|2001-02-03", "none|NULL"]
    );
    assert!(db.try_sql("UPDATE narrow SET pin = NULL").await.is_err());
    if !comment.is_empty() {
        assert_has(&db.value("SHOW CREATE TABLE narrow").await, &[comment, "KEY `by_pin`"]);
    }
}

async fn a_strict_table_is_refused_with_its_alter(db: TestDb) {
    db.sql("CREATE TABLE rigid (id integer PRIMARY KEY, pin integer NOT NULL) STRICT; INSERT INTO rigid VALUES (1, 42)").await;
    assert_fails(encrypt("rigid.pin").run(&db).await, &["ALTER TABLE"]);
    encrypt("rigid.pin").alter_columns().run(&db).await.unwrap();
    db.assert_under("rigid", "pin", &db.key).await;
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.value("SELECT pin FROM rigid").await, "42");
}

async fn an_edit_in_case_or_spaces_is_not_lost(db: TestDb) {
    notes(&db, &["secret", "secret"]).await;
    CreateStateTables::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    let transaction = db.begin().await.unwrap();
    transaction
        .execute_unprepared(
            "UPDATE notes SET body = CASE id WHEN 1 THEN 'SECRET' ELSE 'secret  ' END",
        )
        .await
        .unwrap();
    let commit = async {
        tokio::time::sleep(std::time::Duration::from_millis(700)).await;
        transaction.commit().await.unwrap();
    };
    let encrypt = encrypt("notes.body");
    tokio::join!(encrypt.run(&db), commit).0.unwrap();
    assert_eq!(read(&db).await, ["SECRET", "secret  "]);
}

async fn columns_that_would_break_are_refused(db: TestDb) {
    db.sql("CREATE TABLE a (id varchar(200) PRIMARY KEY, code varchar(200) UNIQUE, free text)")
        .await;
    db.sql("CREATE TABLE b (id integer PRIMARY KEY, a_id varchar(200), FOREIGN KEY (a_id) REFERENCES a (id))").await;
    for (column, why) in [
        ("a.id", "primary key"),
        ("b.a_id", "foreign key"),
        ("a.code", "--searchable"),
        ("a.nope", "no column"),
        ("c.id", "no table"),
    ] {
        assert_fails(encrypt("a.free").column(column).run(&db).await, &[why]);
    }
    assert_fails(EncryptColumns::new("test").run(&db).await, &["at least one column"]);
    assert_fails(
        EncryptColumns::new("test").down(&SchemaManager::new(db.plain())).await,
        &["at least one column"],
    );
    assert_fails(encrypt("a.free").batch_size(0).run(&db).await, &["at least 1"]);
    encrypt("a.free").label("old.name").run(&db).await.unwrap();
    assert_fails(encrypt("a.free").label("another").run(&db).await, &["old.name"]);
}

async fn a_servers_error_quotes_no_value(db: TestDb) {
    db.sql("CREATE TABLE checked (id integer PRIMARY KEY, a text CHECK (length(a) < 20), b varchar(200))").await;
    db.sql("INSERT INTO checked VALUES (1, 'x', 'hunter2'), (2, 'y', 'hunter2')").await;
    let on_encrypt = encrypt("checked.a").run(&db).await.unwrap_err();
    encrypt("checked.b").run(&db).await.unwrap();
    db.sql("CREATE UNIQUE INDEX one_b ON checked (b)").await;
    let on_decrypt = assert_fails(
        DecryptColumns::new("test").column("checked.b").run(&db).await,
        &[db.pick("checked.b", "one_b", "one_b")],
    );
    let text = format!("{on_encrypt:?} {on_decrypt:?} {:?}", audit(&db, 9).await.unwrap());
    assert!(!text.contains("hunter2"), "{text}");
}

async fn it_replays_without_a_key(db: TestDb) {
    notes(&db, &[]).await;
    let keyless = || {
        let db = db.clone();
        tokio::spawn(async move { encrypt("notes.body").run(&db).await })
    };
    keyless().await.unwrap().unwrap();
    db.sql("INSERT INTO notes VALUES (1, 'x')").await;
    assert_fails(keyless().await.unwrap(), &["DBCRYPT_KEYS"]);
}

/// SQLite's pages are fetched with their cells run together, where a slip would mix up rows.
async fn cells_of_every_shape_keep_their_row(db: TestDb) {
    db.sql("CREATE TABLE mixed (id integer PRIMARY KEY, a blob, b text)").await;
    let cells = [
        "NULL",
        "''",
        "x''",
        "'é,-?'",
        "x'00ff00'",
        "'a' || char(0) || 'b'",
        "x'2c'",
        "zeroblob(900)",
    ];
    let mut random = Seeded(3);
    let mut cell = || cells[random.below(cells.len() as u64) as usize];
    let rows: Vec<_> = (-100..200).map(|id| format!("({id}, {}, {})", cell(), cell())).collect();
    db.sql(&format!("INSERT INTO mixed VALUES {}", rows.join(", "))).await;
    let snapshot = "SELECT id, typeof(a), hex(a), typeof(b), hex(b) FROM mixed ORDER BY id";
    let before = db.rows(snapshot).await;
    for batch_size in [3, 5000] {
        encrypt("mixed.a").column("mixed.b").batch_size(batch_size).run(&db).await.unwrap();
        assert_eq!(
            db.count("mixed WHERE length(CAST(a AS blob)) < 45 OR length(CAST(b AS blob)) < 45")
                .await,
            0
        );
        DecryptColumns::new("test").batch_size(batch_size).run(&db).await.unwrap();
        assert_eq!(db.rows(snapshot).await, before);
    }
}
