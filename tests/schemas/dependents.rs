//! What `encrypt` makes of the objects around a column.

use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13, postgres18);
    a_trigger_that_uses_the_column_is_refused,
    a_trigger_that_does_not_is_only_named,
    every_obstacle_is_named_at_once,
    each_remedy_clears_its_obstacle,
    an_allowed_obstacle_is_audited,
    with_no_rows_it_is_a_warning,
    harmless_dependents_are_warnings,
    a_collation_that_folds_case_is_refused_in_a_unique_index,
    what_keeps_plaintext_is_refused,
    a_failure_that_changed_nothing_leaves_nothing,
    a_failed_rotation_leaves_its_key_unrecorded,
    children_are_rows_of_their_parent: postgres,
    a_trigger_on_one_partition_is_found: postgres,
    another_encoding_is_refused: sqlite | mysql,
    numbers_that_would_change_stay_encrypted: sqlite,
);

pub const EMAILS: &str = "SELECT email FROM people ORDER BY id";
pub const PLAIN: [&str; 2] = ["Alice@example.com", "bob@example.com"];

/// `more` goes after the column's type.
pub async fn people(db: &TestDb, more: &str) {
    db.sql(&format!(
        "CREATE TABLE people (id integer PRIMARY KEY, note varchar(400), email varchar(200) {more})"
    ))
    .await;
    db.sql(
        "INSERT INTO people (id, email) VALUES (1, 'Alice@example.com'), (2, 'bob@example.com')",
    )
    .await;
}

async fn assert_untouched(db: &TestDb) {
    assert_eq!(db.rows(EMAILS).await, PLAIN);
    for table in ["dbcrypt_keys", "dbcrypt_columns", "dbcrypt_audit", "dbcrypt_schema"] {
        assert!(!db.has_table(table).await, "{table} was left behind");
    }
}

async fn a_trigger_that_uses_the_column_is_refused(db: TestDb) {
    people(&db, "").await;
    // One on inserts alone would spare the rewrite, and garble what the application writes.
    for event in ["UPDATE", "INSERT"] {
        db.setting_trigger("tidy", event, "people", "email", "lower(NEW.email)").await;
        assert_fails(
            encrypt("people.email").run(&db).await,
            &["trigger tidy", "people.email", "DROP TRIGGER", "--allow tidy"],
        );
        assert_untouched(&db).await;
        db.drop_trigger("tidy", "people").await;
    }
}

async fn a_trigger_that_does_not_is_only_named(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE TABLE dirty (id integer PRIMARY KEY, email text)").await;
    let mark = db.pick(
        "INSERT OR IGNORE INTO dirty (id) VALUES (NEW.id)",
        "INSERT INTO dirty (id) VALUES (NEW.id) ON CONFLICT DO NOTHING",
        "INSERT IGNORE INTO dirty (id) VALUES (NEW.id)",
    );
    db.running_trigger("mark", "UPDATE", "people", mark).await;
    assert_has(
        &encrypt("people.email").run(&db).await.unwrap().to_string(),
        &["trigger mark on people is not bypassed"],
    );
    let (new, _) = db.rotate().await;
    db.assert_under("people", "email", &new).await;
    assert_eq!(db.count("dirty").await, 2);
}

/// A check, a generated column, a unique index that needs the plaintext, and a trigger.
async fn entangle(db: &TestDb) {
    db.sql(&format!(
        "CREATE TABLE people (id integer PRIMARY KEY, note text, email varchar(200),
            shouted varchar(200) GENERATED ALWAYS AS (upper(email)) {}, CONSTRAINT long_enough CHECK (length(email) > 3))",
        db.pick("VIRTUAL", "STORED", "VIRTUAL")
    ))
    .await;
    db.sql(&format!(
        "CREATE UNIQUE INDEX folded ON people ({})",
        db.pick("lower(email)", "lower(email)", "email(5)")
    ))
    .await;
    db.setting_trigger("domain_of", "UPDATE", "people", "note", "substr(NEW.email, 5)").await;
}

const ENTANGLED: [&str; 4] =
    ["check long_enough", "generated column shouted", "unique index folded", "trigger domain_of"];

async fn every_obstacle_is_named_at_once(db: TestDb) {
    entangle(&db).await;
    db.sql(
        "INSERT INTO people (id, email) VALUES (1, 'Alice@example.com'), (2, 'bob@example.com')",
    )
    .await;
    for encrypt in [
        encrypt("people.email").column("people.nope"),
        encrypt("people.email").column("people.nope").dry_run(),
    ] {
        let error = assert_fails(encrypt.run(&db).await, &ENTANGLED);
        assert_has(&error.to_string(), &["5 things", "no column people.nope"]);
    }
    assert_untouched(&db).await;
}

async fn each_remedy_clears_its_obstacle(db: TestDb) {
    entangle(&db).await;
    db.sql(&format!(
        "ALTER TABLE people ADD COLUMN pin varchar(200) {}CHECK (length(pin) < 9)",
        db.pick("", "", "COMMENT 'kept' ")
    ))
    .await;
    db.sql("INSERT INTO people (id, email, pin) VALUES (1, 'Alice@example.com', '1234')").await;
    let both = encrypt("people.email").column("people.pin");
    let mut cleared = 0;
    while let Err(error) = both.run(&db).await {
        let text = error.to_string();
        let remedy =
            text.split("To clear it: ").nth(1).and_then(|rest| rest.split(". Or accept").next());
        db.execute_unprepared(remedy.unwrap_or_else(|| panic!("{text}"))).await.unwrap();
        cleared += 1;
        assert!(cleared <= 5, "{text}");
    }
    assert_eq!(cleared, 5);
    db.assert_under("people", "email", &db.key).await;
    db.assert_under("people", "pin", &db.key).await;
}

async fn an_allowed_obstacle_is_audited(db: TestDb) {
    people(&db, ", CONSTRAINT long_enough CHECK (length(email) > 3), CONSTRAINT not_blank CHECK (email <> '')").await;
    let one = encrypt("people.email").allow("long_enough");
    assert!(!assert_fails(one.run(&db).await, &["not_blank"]).to_string().contains("long_enough"));
    one.allow("not_blank").run(&db).await.unwrap();
    db.assert_under("people", "email", &db.key).await;
    for entry in audit(&db, 2).await.unwrap() {
        assert_eq!(entry.details["allowed"], serde_json::json!(["long_enough", "not_blank"]));
    }
}

async fn with_no_rows_it_is_a_warning(db: TestDb) {
    entangle(&db).await;
    assert_has(&encrypt("people.email").run(&db).await.unwrap().notes.join("\n"), &ENTANGLED);
}

async fn harmless_dependents_are_warnings(db: TestDb) {
    people(&db, "DEFAULT 'none', CONSTRAINT one_of CHECK (email IS NOT NULL OR note IS NOT NULL)")
        .await;
    db.sql("CREATE VIEW listed AS SELECT id, email FROM people; CREATE VIEW counted AS SELECT id FROM people").await;
    db.sql(&format!(
        "CREATE INDEX by_start ON people ({})",
        db.pick("lower(email)", "lower(email)", "email(5)")
    ))
    .await;
    let notes = encrypt("people.email").run(&db).await.unwrap().notes.join("\n");
    assert_has(&notes, &["view listed", "index by_start", "the default of column email"]);
    assert!(!notes.contains("counted") && !notes.contains("one_of"), "{notes}");
}

async fn a_collation_that_folds_case_is_refused_in_a_unique_index(db: TestDb) {
    db.sql(db.pick("SELECT 1", "CREATE EXTENSION citext", "SELECT 1")).await;
    let (column, name) = db.pick(
        ("text COLLATE NOCASE", "NOCASE"),
        ("citext", "citext"),
        ("varchar(200) COLLATE utf8mb4_general_ci", "utf8mb4_general_ci"),
    );
    db.sql(&format!("CREATE TABLE people (id integer PRIMARY KEY, email {column}); INSERT INTO people VALUES (1, 'a@example.com')")).await;
    let searchable = encrypt("people.email").searchable();
    assert_has(
        &searchable.clone().dry_run().run(&db).await.unwrap().notes.join("\n"),
        &[name, "case will matter"],
    );
    db.sql("CREATE UNIQUE INDEX one_each ON people (email)").await;
    assert_fails(searchable.run(&db).await, &[name, "stop being duplicates"]);
    searchable.allow(name).run(&db).await.unwrap();
}

async fn what_keeps_plaintext_is_refused(db: TestDb) {
    people(&db, "").await;
    db.sql("CREATE TABLE history (old text)").await;
    db.running_trigger(
        "keep",
        "UPDATE",
        "people",
        db.pick(
            "INSERT INTO history VALUES (OLD.email)",
            "INSERT INTO history VALUES (to_jsonb(OLD))",
            "INSERT INTO history VALUES (OLD.email)",
        ),
    )
    .await;
    let (statements, names) = db.pick(
        ("CREATE VIRTUAL TABLE words USING fts5(email, content = 'people', content_rowid = 'id')", &["full-text index words"][..]),
        (
            "CREATE INDEX words ON people USING gin (to_tsvector('simple', email)); CREATE MATERIALIZED VIEW frozen AS SELECT * FROM people;
             CREATE RULE copy AS ON UPDATE TO people DO ALSO INSERT INTO history VALUES (OLD.email); CREATE POLICY own ON people USING (email = current_user)",
            &["full-text index words", "materialized view frozen", "rule copy", "policy own"],
        ),
        if db.is_oracle_mysql().await {
            ("CREATE FULLTEXT INDEX words ON people (email)", &["full-text index words"])
        } else {
            ("CREATE FULLTEXT INDEX words ON people (email); ALTER TABLE people ADD SYSTEM VERSIONING", &["full-text index words", "DROP SYSTEM VERSIONING"])
        },
    );
    db.sql(statements).await;
    assert_has(
        &assert_fails(encrypt("people.email").run(&db).await, names).to_string(),
        &["trigger keep"],
    );
    assert_untouched(&db).await;
    assert_eq!(db.count("history").await, 0);
}

async fn a_failure_that_changed_nothing_leaves_nothing(db: TestDb) {
    people(&db, ", CONSTRAINT short CHECK (length(email) < 30)").await;
    let doomed = encrypt("people.email").allow("short");
    assert_fails(doomed.run(&db).await, &["short"]);
    assert_untouched(&db).await;

    db.sql("UPDATE people SET note = 'n'").await;
    encrypt("people.note").catalog_only().run(&db).await.unwrap();
    assert_fails(doomed.catalog_only().keys(ring(&[&key(), &db.key])).run(&db).await, &["short"]);
    assert_eq!(
        (db.rows("SELECT column_name FROM dbcrypt_columns").await, db.count("dbcrypt_keys").await),
        (vec!["note".into()], 1)
    );
    assert_eq!(audit(&db, 1).await.unwrap()[0].outcome, "failed");
    db.rotate().await;
}

async fn a_failed_rotation_leaves_its_key_unrecorded(db: TestDb) {
    with_keys(db.keys(), db.with_links(2)).await;
    db.setting_trigger(
        "tidy",
        "UPDATE",
        "user_links",
        "oauth_access_token",
        "lower(NEW.oauth_access_token)",
    )
    .await;
    assert_fails(
        RotateKeys::new("test").keys(ring(&[&key(), &db.key])).run(&db).await,
        &["trigger tidy"],
    );
    assert_eq!(
        db.rows("SELECT checksum, closed_by FROM dbcrypt_keys").await,
        [format!("{}|NULL", db.key.checksum())]
    );
    db.init(&[&db.key]).await;
    db.assert_links(2, &[&db.key]).await;
}

async fn children_are_rows_of_their_parent(db: TestDb) {
    people(&db, "").await;
    db.sql(
        "CREATE TABLE staff (PRIMARY KEY (id)) INHERITS (people); CREATE TABLE interns () INHERITS (staff);
         INSERT INTO staff (id, email) VALUES (1, 'c@example.com'); INSERT INTO interns (id, email) VALUES (1, 'd@example.com'), (1, 'e@example.com')",
    )
    .await;
    assert_fails(encrypt("people.email").run(&db).await, &["interns has no primary key"]);
    db.sql("UPDATE interns SET id = 2, email = repeat('e', 150) WHERE email LIKE 'e%'").await;
    assert_eq!(encrypt("people.email").alter_columns().run(&db).await.unwrap().changed(), 5);
    GuardColumns::new("test").run(&db).await.unwrap();
    assert_fails(
        db.try_sql("INSERT INTO interns (id, email) VALUES (9, 'plain')").await,
        &["dbcrypt guard"],
    );
    let (new, _) = db.rotate().await;
    assert_eq!(db.count_under("people", "email", &new).await, 5);
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(
        db.rows("SELECT left(email, 3) FROM people ORDER BY 1").await,
        ["Ali", "bob", "c@e", "d@e", "eee"]
    );
}

async fn a_trigger_on_one_partition_is_found(db: TestDb) {
    db.sql(
        "CREATE TABLE people (id integer PRIMARY KEY, email text) PARTITION BY RANGE (id);
         CREATE TABLE early PARTITION OF people FOR VALUES FROM (0) TO (9); INSERT INTO people VALUES (1, 'Alice@example.com')",
    )
    .await;
    db.setting_trigger("tidy", "INSERT", "early", "email", "lower(NEW.email)").await;
    assert_fails(encrypt("people.email").run(&db).await, &["DROP TRIGGER tidy ON early"]);
}

async fn another_encoding_is_refused(db: TestDb) {
    if db.pick(true, false, false) {
        let wide = sea_orm::Database::connect(format!("sqlite://{}/wide.sqlite?mode=rwc", db.name))
            .await
            .unwrap();
        wide.execute_unprepared("PRAGMA encoding = 'UTF-16le'; CREATE TABLE people (id integer PRIMARY KEY, email text)").await.unwrap();
        assert_has(
            &encrypt("people.email").dry_run().run(&wide).await.unwrap().to_string(),
            &["UTF-16le"],
        );
        wide.execute_unprepared("INSERT INTO people VALUES (1, 'hello')").await.unwrap();
        assert_fails(encrypt("people.email").run(&wide).await, &["UTF-16le", ".dump"]);
        return;
    }
    people(&db, "CHARACTER SET ascii").await;
    assert_fails(
        encrypt("people.email").run(&db.connect_with("SET NAMES latin1").await).await,
        &["latin1", "charset=utf8mb4"],
    );
    db.sql("ALTER TABLE people MODIFY email varbinary(200); UPDATE people SET email = x'e9'; ALTER TABLE people MODIFY email varchar(200) CHARACTER SET cp1250; UPDATE people SET email = _cp1250 x'81'").await;
    assert_fails(
        encrypt("people.email").run(&db).await,
        &["people.email has bytes that its character set does not define"],
    );
}

async fn numbers_that_would_change_stay_encrypted(db: TestDb) {
    let values =
        ["12345678901234567890.12", "007", "1.50", " 7", "1e3", "42", "-1.5", "0x10", "seven"];
    db.sql("CREATE TABLE was (id integer PRIMARY KEY, amount text); CREATE TABLE sums (id integer PRIMARY KEY, amount decimal(30, 2) NOT NULL DEFAULT 1, other real)").await;
    for (id, value) in values.iter().enumerate() {
        db.sql(&format!("INSERT INTO was VALUES ({id}, '{value}')")).await;
    }
    encrypt("was.amount").label("sums.amount").run(&db).await.unwrap();
    db.sql("INSERT INTO sums (id, amount) SELECT * FROM was; DROP TABLE was").await;
    assert_has(
        &encrypt("sums.amount").run(&db).await.unwrap().to_string(),
        &["numerals as numbers"],
    );

    let error = assert_fails(
        DecryptColumns::new("test").run(&db).await,
        &["sums.amount", "5 of its values"],
    )
    .to_string();
    db.assert_under("sums", "amount", &db.key).await;
    db.execute_unprepared(error.split_once('\n').unwrap().1).await.unwrap();
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT amount FROM sums ORDER BY id").await, values);
}
