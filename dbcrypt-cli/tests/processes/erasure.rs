//! Erasure on the command line, and commands that are killed while they make or destroy secrets.

use std::time::Duration;

use dbcrypt_test_support::*;

use crate::{Cli, list, on, released};

database_tests!(also(galera, postgres18); an_owner_is_erased);
database_tests!(a_kill_leaves_no_value_without_its_secret, earlier_releases_harm_no_erasable_value where releases);

const ENCRYPT: &str = "encrypt notes.body --bound-to patient --erasable patient --yes";

fn with_store(db: &TestDb, store: &TestDb, arguments: &str) -> Cli {
    on(db, &[&db.key], arguments).env("DBCRYPT_ERASURE_URL", &store.url)
}

/// Each two rows have one patient. Returns the store.
async fn with_notes(db: &TestDb, rows: u32) -> TestDb {
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, patient integer, body text)").await;
    let values: Vec<_> = (0..rows).map(|id| format!("({id}, {}, 'note {id}')", id / 2)).collect();
    db.sql(&format!("INSERT INTO notes VALUES {}", values.join(", "))).await;
    db.sibling().await
}

async fn an_owner_is_erased(db: TestDb) {
    let store = with_notes(&db, 6).await;
    let run = |arguments| with_store(&db, &store, arguments);
    on(&db, &[&db.key], ENCRYPT).expect(1, &["DBCRYPT_ERASURE_URL"]).await;
    with_store(&db, &db, ENCRYPT).expect(1, &["erasure-in-own-database"]).await;
    run(ENCRYPT).expect(0, &["6 changed"]).await;
    store.back_up("saved", &STORE_TABLES).await;

    run("erase patient 1").expect(2, &["--yes"]).await;
    run("erase patient 1 --dry-run").expect(0, &["notes.body: 2 to erase"]).await;
    run("erase patient 77 --yes").expect(1, &["typing error", "--allow no-secret"]).await;
    run("erase patient 1 --yes")
        .env("DBCRYPT_DEPLOYMENT", "staging")
        .expect(1, &["deployment"])
        .await;
    // It needs no key, and the store does not follow the application's schema.
    let erase = run("erase patient 1 --yes --json")
        .env("DBCRYPT_KEYS", "")
        .env("DATABASE_SCHEMA", "pg_temp,public");
    assert_eq!(erase.expect(0, &[]).await.json()["columns"][0]["erased"], 2);
    run("verify").expect(0, &["4 verified, 2 erased"]).await;
    run("audit").expect(0, &["erase", "patient 1"]).await;

    store.restore("saved", &STORE_TABLES).await;
    run("verify").expect(1, &["older", "dbcrypt reconcile"]).await;
    run("reconcile --yes").expect(0, &["repeated 1 erasure"]).await;
    run("purge --erased --yes").expect(0, &["2 values", "owner was erased"]).await;

    let directory = tempfile::tempdir().unwrap();
    let entity = directory.path().join("notes.rs");
    std::fs::write(&entity, "#[derive(DeriveEntityModel)]\n#[sea_orm(table_name = \"notes\")]\npub struct Model {\n    pub body: String,\n}\n").unwrap();
    run("annotate").args([directory.path()]).expect(0, &[]).await;
    assert_has(
        &std::fs::read_to_string(entity).unwrap(),
        &[r#"(bound_to = "patient", erasable = "patient")"#],
    );
    run("decrypt --yes").expect(0, &[]).await;
    assert_eq!(
        db.rows("SELECT body FROM notes WHERE id > 2 ORDER BY id").await,
        ["NULL", "note 4", "note 5"]
    );
}

async fn a_kill_leaves_no_value_without_its_secret(db: TestDb) {
    let (store, mut random) = (with_notes(&db, 600).await, Seeded(7));
    let run = |arguments: &str| with_store(&db, &store, arguments);
    let encrypted = async || db.count("notes WHERE body LIKE 'dbcrypt-%'").await;
    for _ in 0..5 {
        let before = encrypted().await;
        let mut child = run(&format!("{ENCRYPT} --batch-size 5 --rate-limit 200")).spawn();
        eventually(async || encrypted().await > before || child.try_wait().unwrap().is_some())
            .await;
        tokio::time::sleep(Duration::from_millis(random.below(40))).await;
        child.kill().await.unwrap();
    }
    assert!((1..600).contains(&encrypted().await));
    run(ENCRYPT).expect(0, &["600 verified"]).await;
    assert_eq!(store.count("dbcrypt_secrets").await, 300);

    // Killed once the database has recorded it, an erasure is finished by running it again.
    let mut child = run("erase patient 5 --yes --allow stop-encrypt").spawn();
    eventually(async || db.count("dbcrypt_erasures").await == 1).await;
    child.kill().await.unwrap();
    run("erase patient 5 --yes").expect(0, &["2 erased"]).await;
    run("verify").expect(0, &["598 verified, 2 erased"]).await;
}

async fn earlier_releases_harm_no_erasable_value(db: TestDb) {
    let store = with_notes(&db, 4).await;
    with_store(&db, &store, ENCRYPT).expect(0, &[]).await;
    let before = db.rows("SELECT * FROM notes ORDER BY id").await;
    for release in ["first", "second"] {
        for arguments in ["verify", "purge", "decrypt", "rotate"] {
            let keys =
                if arguments == "rotate" { list(&[&db.key, &key()]) } else { list(&[&db.key]) };
            let earlier = Cli::new(released(release, "dbcrypt")).args([arguments, "--yes"]);
            earlier
                .env("DATABASE_URL", &db.url)
                .env("DBCRYPT_KEYS", keys)
                .expect(1, &["reserved"])
                .await;
        }
    }
    assert_eq!(db.rows("SELECT * FROM notes ORDER BY id").await, before);
    with_store(&db, &store, "verify").expect(0, &["4 verified"]).await;
}
