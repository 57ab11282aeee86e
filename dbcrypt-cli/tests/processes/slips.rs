//! An operator's slips at the command line, and the commands that heal them.

use dbcrypt_test_support::*;

use crate::{dbcrypt, on, seed};

database_tests!(also(galera, postgres18);
    a_variable_lets_a_program_start_without_a_column,
    keys_in_the_wrong_order_are_noticed,
    the_wrong_database_is_left_alone,
    the_schema_can_be_named: postgres,
    a_restored_row_is_recovered_until_its_key_is_forgotten,
    a_renamed_column_is_relabelled,
);

async fn keys_in_the_wrong_order_are_noticed(db: TestDb) {
    seed(&db, 2).await;
    let (old, new) = (&db.key, &key());
    let flags = |old: &dbcrypt::Key, new: &dbcrypt::Key| {
        dbcrypt(&format!(
            "rotate --yes --old-key {} --new-key {}",
            old.expose_base64(),
            new.expose_base64()
        ))
        .env("DATABASE_URL", &db.url)
    };
    flags(new, old).expect(1, &["look swapped"]).await;
    let idle = on(&db, &[old, new], "rotate --yes")
        .expect(0, &["Nothing was rotated", "put it first"])
        .await
        .all();
    assert!(!idle.contains("safe to delete") && !idle.contains("not needed"), "{idle}");
    let replacing = |key: &dbcrypt::Key| format!("rotate --yes --replacing {}", key.checksum());
    on(&db, &[old, new], &replacing(old)).expect(1, &["still the first key"]).await;
    on(&db, &[new, old], &replacing(&key())).expect(1, &["has no key"]).await;
    db.assert_links(2, &[old]).await;
    flags(old, new).expect(0, &["safe to delete"]).await;
    flags(old, new).expect(0, &["Nothing was rotated"]).await;
    on(&db, &[new, old], &replacing(old)).expect(0, &[]).await;
    let unkept = on(&db, &[&key(), new], "rotate --yes --keep-for 0 --allow kept-keys");
    let unkept = unkept.expect(0, &["safe to delete"]).await;
    assert!(!unkept.all().contains(&format!("keeps key {}", new.checksum())));
}

async fn the_wrong_database_is_left_alone(db: TestDb) {
    db.sql("CREATE TABLE users (id integer PRIMARY KEY)").await;
    let rotate = || on(&db, &[&key(), &db.key], "rotate --yes");
    rotate().expect(1, &["no state tables"]).await;
    assert!(!db.has_table("dbcrypt_keys").await);
    db.sql("DROP TABLE users").await;
    rotate().expect(0, &["Nothing was rotated"]).await;
}

async fn the_schema_can_be_named(db: TestDb) {
    db.sql("CREATE SCHEMA app; CREATE TABLE app.t (id integer PRIMARY KEY, secret text); INSERT INTO app.t VALUES (1, 'a')").await;
    on(&db, &[&db.key], "encrypt t.secret --yes")
        .env("DATABASE_SCHEMA", "app")
        .expect(0, &[])
        .await;
    let new = key();
    for command in ["rotate --yes", "register app.t.secret --label t.secret", "guard"] {
        on(&db, &[&new, &db.key], command).expect(1, &["--database-schema app"]).await;
    }
    on(&db, &[&new, &db.key], "rotate --yes -s app").expect(0, &["safe to delete"]).await;
    assert!(!db.has_table("public.dbcrypt_keys").await);
}

async fn a_restored_row_is_recovered_until_its_key_is_forgotten(db: TestDb) {
    seed(&db, 1).await;
    let restore = format!(
        "UPDATE user_links SET oauth_access_token = '{}'",
        db.value("SELECT oauth_access_token FROM user_links").await
    );
    let (new, forget) = (key(), format!("forget {}", db.key.checksum()));
    on(&db, &[&new, &db.key], "rotate --yes --keep-for soon").expect(2, &["--keep-for"]).await;
    on(&db, &[&new, &db.key], "rotate --yes --keep-for 7d")
        .expect(0, &["keeps key", &forget])
        .await;
    let cli = |arguments: &str| on(&db, &[&new], arguments);
    db.sql(&restore).await;
    cli("status").expect(0, &["keeps it until", "dbcrypt recover"]).await;
    cli(&forget).expect(2, &["is needed by 1 value", "--yes"]).await;
    cli("recover --dry-run").expect(0, &["1 to change"]).await;
    cli("recover --yes").expect(0, &["1 changed"]).await;
    db.assert_links(1, &[&new]).await;
    cli(&forget).expect(0, &["Forgotten"]).await;
    db.sql(&restore).await;
    cli("recover --yes").expect(1, &["open no kept key"]).await;
}

async fn a_renamed_column_is_relabelled(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, a text); INSERT INTO t VALUES (1, 'A')").await;
    db.setting_trigger("lowers", "INSERT", "t", "a", "lower(NEW.a)").await;
    let cli = |arguments: &str| on(&db, &[&db.key], arguments);
    cli("encrypt t.a --yes").expect(1, &["--allow lowers"]).await;
    cli("encrypt t.a --yes --allow lowers").expect(0, &["allowed on request"]).await;
    cli("audit").expect(0, &["allowed=[\"lowers\"]"]).await;
    db.drop_trigger("lowers", "t").await;
    db.sql("ALTER TABLE t RENAME COLUMN a TO b").await;
    cli("relabel t.b --from t.a --yes").expect(0, &["t.b: 1 changed"]).await;
    cli("decrypt t.b --yes").expect(0, &[]).await;
    assert_eq!(db.value("SELECT b FROM t").await, "A");
}

/// The application is this very program, so the column counts as one that it has lost.
async fn a_variable_lets_a_program_start_without_a_column(db: TestDb) {
    crate::seed(&db, 1).await;
    db.sql("CREATE TABLE lost AS SELECT id, oauth_access_token AS email FROM user_links").await;
    for state in ["dbcrypt_columns", "dbcrypt_fields"] {
        db.sql(&format!("UPDATE {state} SET table_name = 'lost' WHERE table_name = 'users' AND column_name = 'email'")).await;
    }
    let start = |allowed| {
        crate::application::command("reader")
            .env("DATABASE_URL", &db.url)
            .env("DBCRYPT_KEYS", crate::list(&[&db.key]))
            .env("DBCRYPT_ALLOW_UNDECLARED", allowed)
    };
    start("").expect(101, &["lost.email holds ciphertext"]).await;
    start("other.column, lost.email").expect(0, &["read access-1"]).await;
}
