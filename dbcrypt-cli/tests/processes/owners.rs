//! Bound and padded columns on the command line, the first release's included.

use dbcrypt_test_support::*;

use crate::{Cli, dbcrypt, list, on, released};

database_tests!(also(galera, postgres18); values_are_bound_and_rebound);
database_tests!(the_first_release_refuses_them_and_harms_none where releases);

const ALL: &str = "SELECT * FROM cards ORDER BY id";

async fn with_cards(db: &TestDb) {
    db.sql("CREATE TABLE cards (id integer PRIMARY KEY, user_id integer, number text, brand varchar(200) UNIQUE)").await;
    db.sql("INSERT INTO cards VALUES (1, 7, '4111', 'visa'), (2, 8, '5500', 'mastercard')").await;
    on(db, &[&db.key], "encrypt cards.number --bound-to user_id --yes")
        .expect(0, &["2 changed"])
        .await;
    on(db, &[&db.key], "encrypt cards.brand --searchable --pad 32 --yes")
        .args(["--allow", &db.default_collation().await, "--allow", "galera"])
        .expect(0, &["2 changed"])
        .await;
}

async fn values_are_bound_and_rebound(db: TestDb) {
    with_cards(&db).await;
    let run = |arguments| on(&db, &[&db.key], arguments);
    run("status").expect(0, &["bound to user_id", "searchable, pad 32"]).await;
    run("bind --yes").expect(0, &["2 verified"]).await;
    db.sql("UPDATE cards SET user_id = 9 WHERE id = 1").await;
    run("verify").expect(1, &["cards.number at id=1", "another owner", "dbcrypt rebind"]).await;
    for arguments in [
        "rebind cards.number --yes",
        "rebind cards.number --to 9 --yes",
        "rebind cards.number --from 7 --to 9",
    ] {
        run(arguments).expect(2, &[]).await;
    }
    run("rebind cards.number --all --dry-run").expect(0, &["1 to change"]).await;
    run("rebind cards.number --from 7 --to 9 --yes").expect(0, &["1 changed"]).await;
    run("verify").expect(0, &[]).await;
    run("audit").expect(0, &["rebind", "from owner 7 to owner 9"]).await;

    let directory = tempfile::tempdir().unwrap();
    let entity = directory.path().join("cards.rs");
    let source = "#[derive(DeriveEntityModel)]\n#[sea_orm(table_name = \"cards\")]\npub struct Model {\n    pub number: String,\n    pub brand: String,\n}\n";
    std::fs::write(&entity, source).unwrap();
    dbcrypt("annotate").args([directory.path()]).env("DATABASE_URL", &db.url).expect(0, &[]).await;
    let options = [r#"#[encrypted(bound_to = "user_id")]"#, "#[encrypted(searchable, pad = 32)]"];
    assert_has(&std::fs::read_to_string(entity).unwrap(), &options);
}

async fn the_first_release_refuses_them_and_harms_none(db: TestDb) {
    with_cards(&db).await;
    let (before, new) = (db.rows(ALL).await, key());
    for arguments in
        ["verify", "purge", "decrypt", "encrypt cards.number", "encrypt cards.brand", "rotate"]
    {
        let keys = if arguments == "rotate" { list(&[&new, &db.key]) } else { list(&[&db.key]) };
        let earlier =
            Cli::new(released("first", "dbcrypt")).args(arguments.split(' ')).args(["--yes"]);
        earlier
            .env("DATABASE_URL", &db.url)
            .env("DBCRYPT_KEYS", keys)
            .expect(1, &["reserved", "upgrade dbcrypt"])
            .await;
        assert_eq!(db.rows(ALL).await, before, "{arguments}");
    }
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);
    on(&db, &[&new, &db.key], "rotate --yes").expect(0, &["safe to delete"]).await;
    on(&db, &[&new], "decrypt --yes").expect(0, &[]).await;
    assert_eq!(db.rows(ALL).await, ["1|7|4111|visa", "2|8|5500|mastercard"]);
}
