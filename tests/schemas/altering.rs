//! What `--alter` keeps.

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    a_column_keeps_its_place_default_and_comment,
    a_composite_index_still_fits,
    one_long_value_among_short_ones_needs_a_wider_column: postgres | mysql,
    a_type_is_never_narrowed: mysql,
    the_session_is_left_as_it_was: mysql,
    a_view_in_the_way_is_named: postgres,
    the_rules_of_a_domain_stay: postgres,
    a_default_stays_byte_for_byte,
    the_former_type_is_recorded_with_the_change: postgres | mysql,
);

async fn decrypt(db: &TestDb) {
    DecryptColumns::new("test").run(db).await.unwrap();
}

async fn a_column_keeps_its_place_default_and_comment(db: TestDb) {
    let comment = db.pick(" /* the pin */", "", r" COMMENT 'the pin, \\ NOT NULL'");
    db.sql(&format!(
        "CREATE TABLE cards (id integer PRIMARY KEY, pin integer NOT NULL DEFAULT 7{comment}, holder text, credit real DEFAULT 1.5){}",
        db.pick(" STRICT", "", "")
    ))
    .await;
    db.sql(db.pick("SELECT 1", "COMMENT ON COLUMN cards.pin IS 'the pin'", "SELECT 1")).await;
    db.sql("CREATE INDEX by_pin ON cards (pin); INSERT INTO cards VALUES (1, 1234, 'h', 0.1)")
        .await;
    let both = encrypt("cards.pin").column("cards.credit").alter_columns();
    assert_has(
        &both.clone().dry_run().run(&db).await.unwrap().to_string(),
        &["would run", "cards.pin: 1 to change"],
    );
    both.run(&db).await.unwrap();
    db.assert_under("cards", "pin", &db.key).await;
    decrypt(&db).await;

    db.sql("INSERT INTO cards (id) VALUES (2)").await;
    assert_eq!(db.rows("SELECT * FROM cards ORDER BY id").await, ["1|1234|h|0.1", "2|7|NULL|1.5"]);
    assert!(db.try_sql("UPDATE cards SET pin = NULL").await.is_err());
    let (query, kept) = db.pick(
        ("SELECT sql FROM sqlite_master WHERE name = 'cards' AND (SELECT * FROM pragma_integrity_check) = 'ok'", "the pin"),
        ("SELECT col_description('cards'::regclass, 2)", "the pin"),
        ("SHOW CREATE TABLE cards", comment),
    );
    assert_has(&db.value(query).await, &[kept]);
    db.sql(db.pick("DROP INDEX by_pin", "DROP INDEX by_pin", "DROP INDEX by_pin ON cards")).await;
}

async fn a_composite_index_still_fits(db: TestDb) {
    db.sql("CREATE TABLE members (id integer PRIMARY KEY, tenant varchar(100), first varchar(40), last varchar(40), bio varchar(600))").await;
    db.sql("CREATE INDEX by_name ON members (tenant, first, last); CREATE INDEX by_bio ON members (tenant, bio)").await;
    let bio = "b".repeat(600);
    db.sql(&format!("INSERT INTO members VALUES (1, 't', 'Ada', 'Lovelace', '{bio}')")).await;
    encrypt("members.first")
        .column("members.last")
        .column("members.bio")
        .searchable()
        .alter_columns()
        .run(&db)
        .await
        .unwrap();
    decrypt(&db).await;
    assert_eq!(
        db.value("SELECT first, last, bio FROM members").await,
        format!("Ada|Lovelace|{bio}")
    );
    if db.pick(false, false, true) {
        assert_has(
            &db.value("SHOW CREATE TABLE members").await,
            &["`first` varchar(334)", "(`tenant`,`first`,`last`)", "(`tenant`,`bio`(64))"],
        );
    }
}

async fn one_long_value_among_short_ones_needs_a_wider_column(db: TestDb) {
    db.sql(
        "CREATE TABLE notes (id integer PRIMARY KEY, body varchar(1600));
         INSERT INTO notes VALUES (1, 'a note'), (2, repeat('. ', 50)), (3, NULL)",
    )
    .await;
    let needs_alter = async |encryption: EncryptColumns| match encryption.dry_run().run(&db).await {
        Err(migration::Error::NeedsAlter { .. }) => true,
        outcome => outcome.map(|_| false).unwrap(),
    };
    assert!(!needs_alter(encrypt("notes.body")).await);
    // 1,200 bytes are 1,600 in base64, before the header.
    for (length, is_too_long) in [(102, false), (1100, false), (1200, true)] {
        db.sql(&format!("UPDATE notes SET body = repeat('. ', {}) WHERE id = 3", length / 2)).await;
        assert_eq!(needs_alter(encrypt("notes.body")).await, is_too_long, "{length}");
    }
    let plain = db.rows("SELECT body FROM notes ORDER BY id").await;
    assert_eq!(encrypt("notes.body").alter_columns().run(&db).await.unwrap().verified(), 3);
    decrypt(&db).await;
    assert_eq!(db.rows("SELECT body FROM notes ORDER BY id").await, plain);
}

async fn a_type_is_never_narrowed(db: TestDb) {
    db.sql("CREATE TABLE docs (id integer PRIMARY KEY, doc json, tags enum('a', 'b') DEFAULT 'b', flags bit(4) DEFAULT b'101', wide varchar(2000) CHARACTER SET latin1, KEY (wide))").await;
    if !db.is_oracle_mysql().await {
        db.sql("ALTER TABLE docs ADD KEY (doc(20))").await;
    }
    db.sql("INSERT INTO docs (id, doc, wide) VALUES (1, json_array(repeat('x', 2000)), repeat('é', 2000))").await;
    let lenient = db.connect_with("SET sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES'").await;
    encrypt("docs.doc")
        .column("docs.tags")
        .column("docs.flags")
        .column("docs.wide")
        .alter_columns()
        .run(&lenient)
        .await
        .unwrap();
    decrypt(&db).await;
    db.sql("INSERT INTO docs (id) VALUES (2)").await;
    assert_eq!(
        db.rows("SELECT length(doc), length(wide), tags, flags FROM docs ORDER BY id").await,
        ["2004|2000|b|5", "NULL|NULL|b|5"]
    );
}

async fn the_session_is_left_as_it_was(db: TestDb) {
    db.sql("CREATE TABLE visits (id integer PRIMARY KEY, seen timestamp NULL); INSERT INTO visits VALUES (1, '2020-01-01 12:00:00')").await;
    let zoned = db.connect_with("SET sql_mode = 'ANSI_QUOTES', time_zone = '+02:00'").await;
    encrypt("visits.seen").alter_columns().jobs(1).run(&zoned).await.unwrap();
    let settings =
        sea_orm::Statement::from_string(db.backend(), "SELECT concat(@@sql_mode, @@time_zone)");
    let held =
        [zoned.begin().await.unwrap(), zoned.begin().await.unwrap(), zoned.begin().await.unwrap()];
    for connection in &held {
        let row = connection.query_one_raw(settings.clone()).await.unwrap().unwrap();
        assert_eq!(row.try_get_by_index::<String>(0).unwrap(), "ANSI_QUOTES+02:00");
    }
    decrypt(&db).await;
    assert_eq!(db.value("SELECT seen FROM visits").await, "2020-01-01 12:00:00");
}

async fn a_view_in_the_way_is_named(db: TestDb) {
    db.sql("CREATE TABLE cards (id integer PRIMARY KEY, pin integer); CREATE VIEW pins AS SELECT pin FROM cards").await;
    assert_fails(
        encrypt("cards.pin").alter_columns().run(&db).await,
        &["view pins keeps the type of cards.pin", "DROP VIEW pins"],
    );
}

async fn the_rules_of_a_domain_stay(db: TestDb) {
    db.sql(
        "CREATE DOMAIN short AS varchar(30) NOT NULL DEFAULT 'none'; CREATE DOMAIN nickname AS short COLLATE \"C\";
         CREATE TABLE t (id integer PRIMARY KEY, name nickname); INSERT INTO t VALUES (1, 'a')",
    )
    .await;
    encrypt("t.name").alter_columns().run(&db).await.unwrap();
    assert!(db.try_sql("INSERT INTO t VALUES (2, NULL)").await.is_err());
    db.sql("INSERT INTO t (id) VALUES (2)").await;
    assert_eq!(
        db.value("SELECT name, collation for (name) FROM t WHERE id = 2").await,
        "none|\"C\""
    );

    // A domain's check cannot stay, so it is an obstacle.
    db.sql("CREATE DOMAIN digits AS varchar(4) CONSTRAINT only_digits CHECK (VALUE ~ '^[0-9]+$'); ALTER TABLE t ADD pin digits DEFAULT '1'").await;
    assert_fails(encrypt("t.pin").alter_columns().run(&db).await, &["--allow only_digits"]);
}

async fn a_default_stays_byte_for_byte(db: TestDb) {
    let bytes = db.pick(
        "blob DEFAULT x'ff005c27'",
        r"bytea DEFAULT '\xff005c27'",
        "varbinary(8) DEFAULT x'ff005c27'",
    );
    db.sql(&format!(
        "CREATE TABLE t (id integer PRIMARY KEY, a varchar(9) DEFAULT 'é🔐''? ', b {bytes})"
    ))
    .await;
    db.sql("INSERT INTO t (id) VALUES (1)").await;
    encrypt("t.a").column("t.b").alter_columns().run(&db).await.unwrap();
    decrypt(&db).await;
    db.sql("INSERT INTO t (id) VALUES (2)").await;
    assert_eq!(db.rows("SELECT a, b FROM t").await, ["é🔐'? |ff005c27"; 2]);
}

async fn the_former_type_is_recorded_with_the_change(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, born date)").await;
    db.sql("INSERT INTO t VALUES (1, '2000-01-01'), (2, '2000-01-02'), (3, '2000-01-03')").await;
    let stop = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let alter = encrypt("t.born").alter_columns();
    let interrupted =
        alter.clone().batch_size(1).jobs(1).stop_when(stop.clone()).on_progress(move |progress| {
            stop.fetch_or(progress.done > 0, std::sync::atomic::Ordering::Relaxed);
        });
    assert_fails(interrupted.run(&db).await, &["interrupted"]);
    for _ in 0..2 {
        assert_has(
            &db.value("SELECT declaration FROM dbcrypt_fields WHERE table_name = 't'").await,
            &["\"date\""],
        );
        alter.run(&db).await.unwrap();
    }
}
