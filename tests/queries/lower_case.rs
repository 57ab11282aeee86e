//! `#[encrypted(searchable, lowercase)]`, and adopting such a column.

use crate::prelude::*;

database_tests!(
    every_write_and_lookup_is_folded,
    adopting_lists_collisions_and_then_folds,
    an_encrypted_column_is_folded_before_it_is_used_so,
    only_a_searchable_column_is_folded,
    citext_is_warned_of: postgres,
);

crate::entity!(login, "logins", { #[encrypted(searchable, lowercase)] #[sea_orm(unique)] pub email: String });
crate::entity!(alias, "aliases", { #[encrypted(searchable)] pub email: String });

fn new(id: i32, email: &str) -> login::ActiveModel {
    login::ActiveModel { id: Set(id), email: Set(email.into()) }
}

async fn emails(db: &TestDb) -> Vec<String> {
    let rows = login::Entity::find().order_by_id_asc().all(db.db()).await.unwrap();
    rows.into_iter().map(|login| login.email).collect()
}

async fn count(db: &TestDb, filter: Expr) -> u64 {
    login::Entity::find().filter(filter).count(db.db()).await.unwrap()
}

async fn every_write_and_lookup_is_folded(db: TestDb) {
    let email = login::Column::Email;
    db.create(login::Entity).await;
    db.init(&[&db.key]).await;
    assert_eq!(new(1, "Åse@Example.com").insert(db.db()).await.unwrap().email, "åse@example.com");
    login::Entity::insert_many([new(2, "B@x"), new(3, "C@x")]).exec(db.db()).await.unwrap();
    let rename = login::Entity::update_many().set(new(3, "D@X")).filter(email.eq("c@X"));
    rename.exec(db.db()).await.unwrap();
    assert_eq!(emails(&db).await, ["åse@example.com", "b@x", "d@x"]);
    assert_duplicate(new(4, "ÅSE@example.com").insert(db.db()).await);
    assert_eq!(count(&db, email.is_in(["b@X", "ÅSE@EXAMPLE.COM"])).await, 2);
    assert_eq!(count(&db, email.ne("B@X")).await, 2);
}

async fn with_plaintext(db: &TestDb, table: &str, rows: &str) {
    let exact = db.pick("", "", " COLLATE utf8mb4_bin");
    db.sql(&format!(
        "CREATE TABLE {table} (id integer PRIMARY KEY, email varchar(200){exact} NOT NULL UNIQUE)"
    ))
    .await;
    db.sql(&format!("INSERT INTO {table} VALUES {rows}")).await;
}

async fn adopting_lists_collisions_and_then_folds(db: TestDb) {
    with_plaintext(
        &db,
        "logins",
        "(1, 'Ada@x'), (2, 'ada@X'), (3, 'Bo@x'), (4, 'BO@x'), (5, 'cy@x')",
    )
    .await;
    let encrypt = EncryptColumns::new("test").column("logins.email");
    let error = assert_fails(encrypt.run(&db).await, &["id=1", "id=2", "id=3", "id=4"]).to_string();
    assert!(!error.contains("id=5") && !error.contains('@'), "{error}");
    assert_eq!(db.value("SELECT email FROM logins WHERE id = 1").await, "Ada@x");

    db.sql("DELETE FROM logins WHERE id IN (2, 4)").await;
    let preview = encrypt.clone().dry_run().run(&db).await.unwrap();
    assert_has(&preview.to_string(), &["logins.email", "spelling is lost"]);
    assert_eq!(encrypt.run(&db).await.unwrap().changed(), 3);
    db.init(&[&db.key]).await;
    assert_eq!(emails(&db).await, ["ada@x", "bo@x", "cy@x"]);
    assert_duplicate(new(6, "ADA@x").insert(db.db()).await);
    assert_eq!(encrypt.run(&db).await.unwrap().changed(), 0);
}

async fn an_encrypted_column_is_folded_before_it_is_used_so(db: TestDb) {
    with_plaintext(&db, "logins", "(1, 'Ada@x'), (2, 'bo@x')").await;
    // As the command does, which links no entity.
    let encrypt = EncryptColumns::new("test").catalog_only().column("logins.email").searchable();
    encrypt.run(&db).await.unwrap();
    assert_fails(
        dbcrypt::init(&db, db.keys()).await,
        &["dbcrypt encrypt --lowercase logins.email"],
    );

    assert_eq!(encrypt.lowercase().run(&db).await.unwrap().changed(), 1);
    db.init(&[&db.key]).await;
    assert_eq!(count(&db, login::Column::Email.eq("ADA@x")).await, 1);
}

async fn only_a_searchable_column_is_folded(db: TestDb) {
    db.with_links(1).await;
    let encrypt = EncryptColumns::new("test").column("user_links.oauth_access_token").lowercase();
    assert_fails(encrypt.run(&db).await, &["not searchable"]);
}

async fn citext_is_warned_of(db: TestDb) {
    db.sql("CREATE EXTENSION citext").await;
    for table in ["logins", "aliases"] {
        db.sql(&format!("CREATE TABLE {table} (id integer PRIMARY KEY, email citext UNIQUE); INSERT INTO {table} VALUES (1, 'Ada@x')")).await;
    }
    let encrypt = |column| EncryptColumns::new("test").column(column);
    assert_fails(encrypt("aliases.email").run(&db).await, &["citext"]);
    encrypt("logins.email").run(&db).await.unwrap();
    let logs = Logs::capture();
    db.init(&[&db.key]).await;
    assert_has(&logs.text(), &["aliases.email is citext", "lowercase"]);
    assert!(!logs.text().contains("logins.email is citext"));
    assert_eq!(count(&db, login::Column::Email.eq("ADA@x")).await, 1);
}
