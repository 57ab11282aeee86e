//! Each test takes a remedy from what the command prints, and does just that.

use dbcrypt::Key;
use dbcrypt_test_support::*;

use crate::{Output, on};

database_tests!(
    a_copy_is_registered_or_given_up,
    restored_values_are_saved_or_forgotten,
    a_definition_is_accepted_by_name,
    a_materialized_view_is_refreshed: postgres,
    history_is_deleted: mysql,
    a_role_gets_the_grants_that_it_lacks: mysql,
    what_a_role_cannot_see_is_ignored: postgres,
    another_schema_is_rotated: postgres,
    a_table_is_converted: mysql,
    an_unused_key_is_retired: sqlite,
    a_kept_key_is_forgotten_before_nothing_is_kept: sqlite,
);

const SAFE: &[&str] = &["safe to delete"];

/// Encrypts `t.secret`, and returns its one value.
async fn prepare(db: &TestDb) -> String {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 'a')")
        .await;
    on(db, &[&db.key], "encrypt t.secret --yes").expect(0, &[]).await;
    db.value("SELECT secret FROM t").await
}

/// Runs a printed command through a shell, as an operator would.
async fn run(db: &TestDb, keys: &[&Key], command: &str) -> Output {
    let line =
        command.replacen("dbcrypt", env!("CARGO_BIN_EXE_dbcrypt"), 1).replace("LABEL", "t.secret");
    let shell = crate::Cli::new("sh").args(["-c", &format!("{line} --yes")]);
    shell.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", crate::list(keys)).with_input("").await
}

async fn a_copy_is_registered_or_given_up(db: TestDb) {
    let (old, keys) = (prepare(&db).await, [&key(), &db.key]);
    db.sql(
        "CREATE TABLE copy (id integer PRIMARY KEY, secret text); INSERT INTO copy SELECT * FROM t",
    )
    .await;
    let found = run(&db, &keys, "dbcrypt rotate").await.check(1, &[]);
    run(&db, &keys, &found.advice("dbcrypt register")).await.check(0, &[]);

    db.sql("CREATE TABLE other (code varchar(100) PRIMARY KEY, note text)").await;
    db.sql(&format!("INSERT INTO other VALUES ('{old}', 'was {old}')")).await;
    let mut rotate = found.advice("dbcrypt rotate");
    for _ in 0..2 {
        let found = run(&db, &keys, &rotate).await.check(1, &["cannot be rotated where they are"]);
        assert!(!found.all().contains("register"));
        rotate = format!("{rotate} {}", found.advice("--ignore"));
    }
    run(&db, &keys, &rotate).await.check(0, SAFE);
    db.assert_under("copy", "secret", keys[0]).await;
}

async fn restored_values_are_saved_or_forgotten(db: TestDb) {
    let (old, new) = (prepare(&db).await, &key());
    run(&db, &[new, &db.key], "dbcrypt rotate").await.check(0, SAFE);
    let restore = format!("INSERT INTO restored VALUES (1, '{old}')");
    db.sql(&format!("CREATE TABLE restored (id integer PRIMARY KEY, secret text); {restore}"))
        .await;
    let forget = format!("forget {}", db.key.checksum());
    let asked =
        on(&db, &[new], &forget).expect(2, &["restored.secret holds values", "--yes"]).await;
    for command in ["dbcrypt register", "dbcrypt recover"] {
        run(&db, &[new], &asked.advice(command)).await.check(0, &[]);
    }
    db.assert_under("restored", "secret", new).await;

    db.sql(&format!("CREATE TABLE log (line text); INSERT INTO log VALUES ('was {old}')")).await;
    let status = on(&db, &[new], "status --check").expect(1, &[]).await;
    let retire = format!("{} {}", status.advice("dbcrypt retire"), status.advice("--ignore"));
    run(&db, &[new], &retire).await.check(0, SAFE);
    on(&db, &[new], "status --check").expect(0, SAFE).await;
    let asked = on(&db, &[new], &forget).expect(2, &["log.line holds values"]).await;
    on(&db, &[new], &format!("{forget} {}", asked.advice("--ignore")))
        .expect(0, &["Forgotten"])
        .await;

    db.sql(&format!("INSERT INTO t VALUES (2, '{old}')")).await;
    let lacking = run(&db, &[new], &format!("dbcrypt retire {}", db.key.checksum())).await;
    let lacking = lacking.check(1, &["among the keys"]);
    run(&db, &[new, &db.key], &lacking.advice("dbcrypt rotate")).await.check(1, &["log.line"]);
    db.assert_under("t", "secret", new).await;
}

async fn a_definition_is_accepted_by_name(db: TestDb) {
    let (old, keys) = (prepare(&db).await, [&key(), &db.key]);
    db.sql(&format!("CREATE TABLE d (c varchar(200) DEFAULT '{old}')")).await;
    let found = run(&db, &keys, "dbcrypt rotate").await.check(1, &["in its definition"]);
    run(&db, &keys, &format!("dbcrypt rotate {}", found.advice("--allow")))
        .await
        .check(0, &["without a proof"]);
}

async fn a_materialized_view_is_refreshed(db: TestDb) {
    prepare(&db).await;
    db.sql("CREATE MATERIALIZED VIEW \"Report\" AS TABLE t").await;
    let (second, third) = (key(), key());
    for (keys, rotate) in
        [([&second, &db.key], "dbcrypt rotate"), ([&third, &second], "dbcrypt rotate --atomic")]
    {
        db.sql(&run(&db, &keys, rotate).await.check(1, &[]).advice("REFRESH")).await;
        run(&db, &keys, rotate).await.check(0, SAFE);
    }
}

async fn history_is_deleted(db: TestDb) {
    prepare(&db).await;
    db.sql("ALTER TABLE t ADD SYSTEM VERSIONING").await;
    let (second, third) = (key(), key());
    for (keys, rotate) in
        [([&second, &db.key], "dbcrypt rotate"), ([&third, &second], "dbcrypt rotate --atomic")]
    {
        let found = run(&db, &keys, rotate).await.check(1, &[]).all();
        let statement =
            found.split("Remove it with `").nth(1).and_then(|rest| rest.split("`, or").next());
        db.sql(statement.expect(&found)).await;
        run(&db, &keys, rotate).await.check(0, SAFE);
    }
}

/// A role with the rights to change the state tables and `t`, and its URL.
async fn limited(db: &TestDb) -> (String, String) {
    let (role, url) = db.role().await;
    for table in STATE_TABLES.into_iter().chain(["t"]) {
        db.sql(&format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO {role}")).await;
    }
    (role, url)
}

async fn a_role_gets_the_grants_that_it_lacks(db: TestDb) {
    prepare(&db).await;
    let ((role, url), keys) = (limited(&db).await, [&key(), &db.key]);
    let rotate = || on(&db, &keys, "rotate --yes").env("DATABASE_URL", &url);
    let select = format!("SELECT on {}.*", db.name);
    rotate().expect(1, &[&format!("Grant it {select}"), "grant it LOCK TABLES"]).await;
    db.sql(&format!("GRANT LOCK TABLES, {select} TO {role}")).await;
    rotate().expect(0, SAFE).await;
}

async fn what_a_role_cannot_see_is_ignored(db: TestDb) {
    prepare(&db).await;
    let ((_, url), keys) = (limited(&db).await, [&key(), &db.key]);
    db.sql("CREATE TABLE hidden (note text)").await;
    let rotate = |arguments: &str| on(&db, &keys, arguments).env("DATABASE_URL", &url);
    let ignore = rotate("rotate --yes").expect(1, &[]).await.advice("--ignore");
    rotate(&format!("rotate --yes {}", ignore.replace('\'', ""))).expect(0, SAFE).await;
}

async fn another_schema_is_rotated(db: TestDb) {
    prepare(&db).await;
    db.sql("CREATE SCHEMA other; CREATE TABLE other.t (id integer PRIMARY KEY, secret text)").await;
    run(&db, &[&db.key], "dbcrypt encrypt t.secret -s other").await.check(0, &[]);
    let keys = [&key(), &db.key];
    let there = run(&db, &keys, "dbcrypt rotate").await.check(1, &[]).advice("--database-schema");
    run(&db, &keys, &format!("dbcrypt rotate {there}")).await.check(0, SAFE);
    run(&db, &keys, "dbcrypt rotate").await.check(0, SAFE);
}

async fn a_table_is_converted(db: TestDb) {
    prepare(&db).await;
    db.sql("ALTER TABLE t ENGINE = MyISAM").await;
    let keys = [&key(), &db.key];
    let refused = run(&db, &keys, "dbcrypt rotate").await.check(1, &[]).all();
    db.sql(
        refused.split("convert it: ").nth(1).and_then(|rest| rest.lines().next()).expect(&refused),
    )
    .await;
    run(&db, &keys, "dbcrypt rotate").await.check(0, SAFE);
}

async fn an_unused_key_is_retired(db: TestDb) {
    prepare(&db).await;
    let abandoned = key();
    dbcrypt::KeyScope::open(db.plain(), ring(&[&abandoned, &db.key])).await.unwrap().close().await;
    // That start has pinned a unique column to its key.
    let pinned = on(&db, &[&db.key], "status --check").expect(1, &["Add it to the keys."]).await;
    assert!(!pinned.all().contains("dbcrypt retire"));
    db.sql("DELETE FROM dbcrypt_columns WHERE table_name <> 't'").await;
    let status = on(&db, &[&db.key], "status --check").expect(1, &[]).await;
    run(&db, &[&db.key], &status.advice("dbcrypt retire")).await.check(0, SAFE);
    on(&db, &[&db.key], "status --check").expect(0, &[]).await;
}

async fn a_kept_key_is_forgotten_before_nothing_is_kept(db: TestDb) {
    prepare(&db).await;
    let (second, third) = (key(), key());
    run(&db, &[&second, &db.key], "dbcrypt rotate").await.check(0, SAFE);
    let (keys, rotate) = ([&third, &second], "dbcrypt rotate --keep-for 0");
    let forget = run(&db, &keys, rotate).await.check(1, &[]).advice("dbcrypt forget");
    run(&db, &keys, &forget).await.check(0, &[]);
    run(&db, &keys, rotate).await.check(0, SAFE);
    assert_eq!(db.count("dbcrypt_keys WHERE sentinel LIKE '% %'").await, 0);
}
