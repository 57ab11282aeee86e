//! A batch commits only what it meant to, and a pass reaches every row.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use crate::operations::adopting::encrypt;
use crate::prelude::*;
use crate::schemas::dependents::{EMAILS, PLAIN, people};

database_tests!(
    a_garbled_batch_is_rolled_back,
    a_trigger_that_blanks_the_value_is_noticed,
    another_encrypted_column_is_watched_too,
    a_caller_may_commit_after_the_error,
    a_trigger_made_during_a_rotation_is_noticed,
    a_trigger_made_during_an_encryption_is_noticed,
    a_trigger_that_runs_after_the_update_is_noticed: postgres,
    a_type_that_starts_to_cut_values_is_noticed: postgres,
    a_failed_decryption_keeps_the_guard,
    a_deferred_trigger_is_noticed: postgres,
    a_hidden_trigger_is_noticed: mysql,
    a_row_that_survives_its_delete_fails_the_purge: sqlite | postgres,
    a_replacing_constraint_deletes_no_row: sqlite,
    a_key_whose_operators_are_off_the_path_pages_whole: postgres,
    a_key_that_pages_wrongly_is_noticed: postgres,
    a_proof_counts_the_rows_in_its_scan,
);

async fn a_garbled_batch_is_rolled_back(db: TestDb) {
    people(&db, "").await;
    db.setting_trigger("tidy", "UPDATE", "people", "email", "lower(NEW.email)").await;
    assert_fails(
        encrypt("people.email").allow("tidy").run(&db).await,
        &["rolled back", "people.email", "likely cause is trigger tidy"],
    );
    assert_eq!(db.rows(EMAILS).await, PLAIN);

    db.drop_trigger("tidy", "people").await;
    encrypt("people.email").run(&db).await.unwrap();
    db.setting_trigger("tidy", "UPDATE", "people", "email", "lower(NEW.email)").await;
    let stored = db.rows(EMAILS).await;
    for rotate in [RotateKeys::new("test"), RotateKeys::new("test").atomic()] {
        assert_fails(rotate.keys(ring(&[&key(), &db.key])).run(&db).await, &["trigger tidy"]);
    }
    assert_fails(DecryptColumns::new("test").run(&db).await, &["trigger tidy"]);
    assert_eq!(db.rows(EMAILS).await, stored);
}

async fn a_trigger_that_blanks_the_value_is_noticed(db: TestDb) {
    people(&db, "").await;
    db.setting_trigger(
        "sane",
        "UPDATE",
        "people",
        "email",
        "CASE WHEN NEW.email LIKE '%@%' THEN NEW.email END",
    )
    .await;
    assert_fails(encrypt("people.email").allow("sane").run(&db).await, &["trigger sane"]);
    assert_eq!(db.rows(EMAILS).await, PLAIN);
}

async fn another_encrypted_column_is_watched_too(db: TestDb) {
    people(&db, "").await;
    db.sql("UPDATE people SET note = 'n'").await;
    encrypt("people.email").run(&db).await.unwrap();
    db.setting_trigger("tidy", "UPDATE", "people", "email", "lower(NEW.email)").await;
    assert_fails(
        encrypt("people.note").run(&db).await,
        &["people.email did not hold", "trigger tidy"],
    );
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 2);
}

async fn a_caller_may_commit_after_the_error(db: TestDb) {
    people(&db, "").await;
    CreateStateTables::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    db.setting_trigger("tidy", "UPDATE", "people", "email", "lower(NEW.email)").await;
    let transaction = db.begin().await.unwrap();
    assert_fails(
        encrypt("people.email").allow("tidy").up(&SchemaManager::new(&transaction)).await,
        &["trigger tidy"],
    );
    transaction.commit().await.unwrap();
    assert_eq!(
        (db.rows(EMAILS).await, db.count("dbcrypt_columns").await),
        (PLAIN.map(String::from).into(), 0)
    );
}

/// A listener for an operation's progress, and a future that runs `meddle` once that listener has
/// heard of rewritten rows.
fn once_rewriting(
    meddle: impl Future<Output = ()>,
) -> (impl Fn(&Progress) + Send + Sync + 'static, impl Future<Output = ()>) {
    let has_begun = Arc::new(AtomicBool::new(false));
    let heard = has_begun.clone();
    let listener = move |progress: &Progress| {
        heard.fetch_or(progress.phase == Phase::Rewriting && progress.done > 0, Ordering::Relaxed);
    };
    let meddling = async move {
        eventually(async || has_begun.load(Ordering::Relaxed)).await;
        meddle.await;
    };
    (listener, meddling)
}

async fn a_trigger_made_during_a_rotation_is_noticed(db: TestDb) {
    with_keys(db.keys(), db.with_links(300)).await;
    let (listener, meddling) = once_rewriting(db.setting_trigger(
        "tidy",
        "UPDATE",
        "user_links",
        "oauth_access_token",
        "lower(NEW.oauth_access_token)",
    ));
    let new = key();
    let rotate = RotateKeys::new("test").keys(ring(&[&new, &db.key])).rate_limit(100);
    let rotate = rotate.on_progress(listener);
    assert_fails(tokio::join!(rotate.run(&db), meddling).0, &["rolled back", "trigger"]);
    db.assert_links(300, &[&new, &db.key]).await;
}

/// Runs `meddle` once an encryption of 2,000 notes is under way. It has to fail, and lose none of them.
/// The first 1,950 are so short that they stay under 64 bytes when encrypted.
async fn assert_encryption_survives(db: &TestDb, meddle: impl Future<Output = ()>, cause: &str) {
    let note =
        |id: usize| if id <= 1950 { "N".into() } else { format!("A Longer Note, Number {id}") };
    let rows: Vec<_> = (1..=2000).map(|id| format!("({id}, '{}')", note(id))).collect();
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, body text)").await;
    db.sql(&format!("INSERT INTO notes VALUES {}", rows.join(", "))).await;
    let (listener, meddling) = once_rewriting(meddle);
    // This rate makes batches of ten rows. Much smaller ones would lock, and take no shortcut.
    let encryption = encrypt("notes.body").rate_limit(500).jobs(1).on_progress(listener);
    assert_fails(tokio::join!(encryption.run(db), meddling).0, &["rolled back", cause]);
    let cipher = dbcrypt_core::cipher::ColumnCipher::new(&db.keys(), "notes.body");
    let opened = |stored: String| match cipher.open(stored.as_bytes()) {
        Ok(plaintext) => String::from_utf8(plaintext).unwrap(),
        Err(_) => stored,
    };
    let stored = db.rows("SELECT concat(body) FROM notes ORDER BY id").await;
    assert!(stored[0].starts_with("dbcrypt-"), "{}", stored[0]);
    assert_eq!(
        stored.into_iter().map(opened).collect::<Vec<_>>(),
        (1..=2000).map(note).collect::<Vec<String>>()
    );
}

async fn a_trigger_made_during_an_encryption_is_noticed(db: TestDb) {
    let meddle = db.setting_trigger("tidy", "UPDATE", "notes", "body", "lower(NEW.body)");
    assert_encryption_survives(&db, meddle, "trigger").await;
}

/// The update itself stores the right bytes.
async fn a_trigger_that_runs_after_the_update_is_noticed(db: TestDb) {
    let tidy = "UPDATE notes SET body = lower(body) WHERE id = NEW.id AND body <> lower(body)";
    let meddle = db.running_trigger("tidy", "UPDATE", "notes", tidy);
    assert_encryption_survives(&db, meddle, "trigger").await;
}

/// A `name` keeps 63 bytes, and drops the rest without an error or a trigger.
async fn a_type_that_starts_to_cut_values_is_noticed(db: TestDb) {
    let meddle = db.sql(r#"ALTER TABLE notes ALTER body TYPE name COLLATE "default""#);
    assert_encryption_survives(&db, meddle, "the column's type").await;
}

async fn a_failed_decryption_keeps_the_guard(db: TestDb) {
    people(&db, "").await;
    encrypt("people.email").run(&db).await.unwrap();
    GuardColumns::new("test").run(&db).await.unwrap();
    db.setting_trigger("a_tidy", "UPDATE", "people", "email", "upper(NEW.email)").await;
    assert_fails(DecryptColumns::new("test").run(&db).await, &["trigger a_tidy"]);
    assert_fails(
        db.try_sql("INSERT INTO people (id, email) VALUES (3, 'plain')").await,
        &["dbcrypt guard"],
    );
}

async fn a_deferred_trigger_is_noticed(db: TestDb) {
    people(&db, "").await;
    db.sql(
        "CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            UPDATE people SET email = lower(email) WHERE id = NEW.id AND email <> lower(email); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON people INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()",
    )
    .await;
    assert_fails(encrypt("people.email").allow("late").run(&db).await, &["trigger late"]);
    assert_eq!(db.rows(EMAILS).await, PLAIN);
}

async fn a_hidden_trigger_is_noticed(db: TestDb) {
    people(&db, "").await;
    encrypt("people.email").catalog_only().run(&db).await.unwrap();
    db.setting_trigger("tidy", "UPDATE", "people", "email", "lower(NEW.email)").await;
    let (role, url) = db.role().await;
    db.sql(&format!("GRANT SELECT, INSERT, UPDATE, DELETE ON * TO {role}")).await;
    let limited = sea_orm::Database::connect(url).await.unwrap();
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key])).catalog_only();
    assert_has(
        &rotate.clone().dry_run().run(&limited).await.unwrap().to_string(),
        &["TRIGGER grant"],
    );
    assert_fails(rotate.run(&limited).await, &["rolled back", "trigger"]);
    assert_eq!(Verify::new().run(&db).await.unwrap().verified(), 2);
}

async fn a_row_that_survives_its_delete_fails_the_purge(db: TestDb) {
    people(&db, "NOT NULL").await;
    encrypt("people.email").run(&db).await.unwrap();
    db.sql(db.pick(
        "CREATE TRIGGER soft BEFORE DELETE ON people BEGIN SELECT RAISE(IGNORE); END",
        "CREATE RULE soft AS ON DELETE TO people DO INSTEAD UPDATE people SET note = 'deleted' WHERE id = OLD.id",
        "",
    ))
    .await;
    assert_fails(
        PurgeUnreadable::new("test").keys(key().into()).run(&db).await,
        &["a deleted row was still there", "soft"],
    );
    assert_eq!(
        (
            db.count("dbcrypt_keys WHERE retired_at IS NULL").await,
            db.count("people WHERE note IS NULL").await
        ),
        (1, 2)
    );
}

async fn a_replacing_constraint_deletes_no_row(db: TestDb) {
    db.sql("CREATE TABLE people (id integer PRIMARY KEY, email text); INSERT INTO people VALUES (1, 'same'), (2, 'SAME')").await;
    encrypt("people.email").run(&db).await.unwrap();
    db.sql(
        "ALTER TABLE people RENAME TO was; CREATE TABLE people (id integer PRIMARY KEY, email text COLLATE NOCASE UNIQUE ON CONFLICT REPLACE);
         INSERT INTO people SELECT * FROM was; DROP TABLE was",
    )
    .await;
    assert_fails(
        DecryptColumns::new("test").batch_size(1).run(&db).await,
        &["deleted other rows", "ON CONFLICT REPLACE"],
    );
    assert_eq!(db.count("people").await, 2);
}

async fn a_key_whose_operators_are_off_the_path_pages_whole(db: TestDb) {
    db.sql(
        "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions;
         CREATE TABLE tags (n integer, k extensions.citext, secret text, PRIMARY KEY (n, k));
         INSERT INTO tags SELECT n % 2, (ARRAY['a', 'B', 'c'])[n % 3 + 1] || n, 'plain' FROM generate_series(1, 60) n",
    )
    .await;
    let report = encrypt("tags.secret").batch_size(4).run(&db).await.unwrap();
    assert_eq!(
        (report.changed(), report.verified(), db.count_under("tags", "secret", &db.key).await),
        (60, 60, 60)
    );
}

/// With fewer digits the key does not read back, so a page may start beyond rows that it never saw.
/// The table is larger than one batch.
async fn a_key_that_pages_wrongly_is_noticed(db: TestDb) {
    db.sql("CREATE TABLE points (x double precision PRIMARY KEY, secret text); INSERT INTO points SELECT 1.6 + n / 100000.0, 'plain' FROM generate_series(1, 5100) n").await;
    encrypt("points.secret").run(&db).await.unwrap();
    let rounding = db.connect_with("SET extra_float_digits = -15").await;
    let complaint = ["paging through points", "does not reach each row once"];
    assert_fails(Verify::new().batch_size(4).run(&rounding).await, &complaint);

    // No value is under this key, so only the count stands between it and a proof.
    let unused = key();
    let both = ring(&[&db.key, &unused]);
    let rotate = RotateKeys::new("test").keys(both.clone());
    assert_fails(rotate.clone().run(&rounding).await, &complaint);
    assert_fails(rotate.atomic().run(&rounding).await, &complaint);
    let retire = RetireKey::new(unused.checksum()).keys(both);
    assert_fails(retire.run(&rounding).await, &complaint);
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);

    // Without a key to search for there is no scan.
    assert_fails(RotateKeys::new("test").run(&rounding).await, &complaint);
}

async fn a_proof_counts_the_rows_in_its_scan(db: TestDb) {
    db.with_links(20).await;
    let new = db.promote().await;
    let (mut watched, counts) = (db.connect().await, Arc::new(Mutex::new(Vec::new())));
    // MySQL's scan counts this table too.
    db.sibling().await.create(link::Entity).await;
    let (own, seen) = (db.clone(), counts.clone());
    watched.set_metric_callback(move |info| {
        let (sql, mut seen) = (&info.statement.sql, seen.lock().unwrap());
        let is_own = own.is_about("user_links", sql);
        if is_own && sql.contains("UPDATE ") {
            seen.clear();
        } else if is_own && sql.contains("count(*) FROM") {
            seen.push(sql.clone());
        }
    });
    let report = RotateKeys::new("test").run(&watched).await.unwrap();
    assert_eq!(report.retired, [db.key.checksum()]);
    db.assert_under("user_links", "oauth_access_token", &new).await;
    let counts = counts.lock().unwrap();
    assert!(matches!(&counts[..], [scan] if scan.contains("count(CASE")), "{counts:?}");
}
