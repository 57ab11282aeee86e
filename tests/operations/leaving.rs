use std::time::Duration;

use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    one_column_and_then_all_decrypt,
    a_secret_that_looks_encrypted_is_decrypted_once,
    it_refuses_while_an_instance_could_not_follow,
    a_field_can_write_plaintext_on_its_way_out,
    what_a_column_cannot_hold_stays_encrypted: postgres | mysql,
);

crate::entity!(departing, "departing", { #[encrypted(write_plaintext)] pub body: String });

fn decrypt() -> DecryptColumns {
    DecryptColumns::new("test")
}

async fn one_column_and_then_all_decrypt(db: TestDb) {
    db.with_links(4).await;
    let one = decrypt().column("user_links.oauth_refresh_token");
    assert_eq!(one.clone().dry_run().run(&db).await.unwrap().changed(), 3);
    db.assert_under("user_links", "oauth_refresh_token", &db.key).await;
    one.run(&db).await.unwrap();
    assert_eq!(
        db.rows("SELECT oauth_refresh_token FROM user_links ORDER BY id").await,
        ["refresh-1", "refresh-2", "refresh-3", "NULL"]
    );
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
    one.down(&SchemaManager::new(db.plain())).await.unwrap();
    db.assert_links(4, &[&db.key]).await;

    assert_fails(decrypt().keys(key().into()).run(&db).await, &["not in the keyring"]);
    assert_eq!(decrypt().run(&db).await.unwrap().changed(), 7);
    assert_eq!(
        db.value("SELECT oauth_access_token FROM user_links WHERE id = 2").await,
        "access-2-éé"
    );
    assert_eq!(db.count("dbcrypt_columns WHERE table_name = 'user_links'").await, 0);
}

async fn a_secret_that_looks_encrypted_is_decrypted_once(db: TestDb) {
    db.with_links(1).await;
    let inner = db.value("SELECT oauth_refresh_token FROM user_links").await;
    dbcrypt::Init::new().allow("ciphertext-values").run(&db, db.keys()).await.unwrap();
    link::Model { oauth_access_token: inner.clone(), ..link::sample(1) }
        .into_active_model()
        .reset_all()
        .update(db.db())
        .await
        .unwrap();
    decrypt().run(&db).await.unwrap();
    assert_eq!(db.value("SELECT oauth_access_token FROM user_links").await, inner);
}

async fn it_refuses_while_an_instance_could_not_follow(db: TestDb) {
    db.with_links(1).await;
    dbcrypt::Init::new()
        .lease(Duration::from_secs(2))
        .name("web-1")
        .run(&db, db.keys())
        .await
        .unwrap();
    assert_fails(with_keys(db.keys(), decrypt().run(&db)).await, &["web-1", "write_plaintext"]);
    db.assert_links(1, &[&db.key]).await;
}

async fn a_field_can_write_plaintext_on_its_way_out(db: TestDb) {
    db.create(departing::Entity).await;
    db.sql("INSERT INTO departing VALUES (1, 'old')").await;
    EncryptColumns::new("test").column("departing.body").run(&db).await.unwrap();
    db.init(&[&db.key]).await;
    departing::Model { id: 2, body: "new".into() }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    assert_eq!(departing::Entity::find().all(db.db()).await.unwrap().len(), 2);
    assert_eq!(with_keys(db.keys(), decrypt().run(&db)).await.unwrap().changed(), 1);
    assert_eq!(db.rows("SELECT body FROM departing ORDER BY id").await, ["old", "new"]);
}

/// PostgreSQL's text has no NUL, and a lenient MySQL would put `?` for what latin1 lacks.
async fn what_a_column_cannot_hold_stays_encrypted(db: TestDb) {
    db.with_links(0).await;
    db.sql(db.pick("", "SELECT 1", "ALTER TABLE user_links CONVERT TO CHARACTER SET latin1")).await;
    let link = link::Model { oauth_access_token: "\0🔐".into(), ..link::sample(4) };
    link.clone().into_active_model().insert(db.db()).await.unwrap();
    let session = sea_orm::Database::connect(
        sea_orm::ConnectOptions::new(&db.url).max_connections(1).to_owned(),
    )
    .await
    .unwrap();
    session.execute_unprepared(db.pick("", "SELECT 1", "SET SESSION sql_mode = ''")).await.unwrap();
    let on_mysql = if db.is_oracle_mysql().await { "into latin1" } else { "character set" };
    assert_fails(decrypt().run(&session).await, &[db.pick("", "not text", on_mysql)]);
    assert_eq!(link::Entity::find().all(db.db()).await.unwrap(), [link]);
}
