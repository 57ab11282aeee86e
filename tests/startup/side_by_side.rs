//! Several databases in one process, and several processes on one database.

use std::time::Duration;

use dbcrypt::{Error, Init, StatementError};
use sea_orm::{Database, QueryTrait, Schema};

use crate::prelude::*;
use crate::queries::searching::{email, with_users};

database_tests!(
    a_second_database_must_not_take_the_first_ones_keys_away,
    databases_move_to_a_new_keyring_one_at_a_time,
    a_reader_that_lacks_a_key_finds_an_error,
    an_instance_learns_of_a_key_that_it_lacks,
    an_older_release_leaves_a_column_searchable,
    an_encrypted_unique_column_gets_no_plaintext,
);

crate::entity!(nickname, "nicknames", { #[encrypted(searchable, accept_plaintext)] #[sea_orm(unique)] pub name: String });
crate::entity!(older, "contacts", { #[encrypted] pub email: String });

async fn second_database() -> DatabaseConnection {
    let second = Database::connect("sqlite::memory:").await.unwrap();
    let table = Schema::new(second.get_database_backend()).create_table_from_entity(link::Entity);
    second.execute(&table).await.unwrap();
    second
}

async fn a_second_database_must_not_take_the_first_ones_keys_away(db: TestDb) {
    db.with_links(1).await;
    let (second, other) = (second_database().await, key());
    let words = [&*db.key.checksum().to_string(), "one keyring", "shutdown"];
    let error = assert_fails(dbcrypt::init(&second, ring(&[&other])).await, &words);
    assert!(matches!(error, Error::OtherDatabase { .. }));
    assert!(second.execute_unprepared("SELECT 1 FROM dbcrypt_keys").await.is_err());
    link::sample(2).into_active_model().insert(db.db()).await.unwrap();
    db.assert_under("user_links", "oauth_access_token", &db.key).await;

    dbcrypt::shutdown().await;
    dbcrypt::init(&second, ring(&[&other])).await.unwrap();
}

async fn databases_move_to_a_new_keyring_one_at_a_time(db: TestDb) {
    db.with_links(1).await;
    let (second, new) = (second_database().await, key());
    dbcrypt::init(&second, db.keys()).await.unwrap();
    dbcrypt::init(&second, ring(&[&new, &db.key])).await.unwrap();

    // The first is written under the new key already, so it must know that key.
    link::sample(2).into_active_model().insert(db.db()).await.unwrap();
    assert_eq!(db.count_under("user_links", "oauth_access_token", &new).await, 1);
    assert_eq!(db.count("dbcrypt_keys").await, 2);
    db.init(&[&new, &db.key]).await;
    for database in [db.plain(), &second] {
        RotateKeys::new("test").run(database).await.unwrap();
    }
    db.init(&[&new]).await;
    dbcrypt::init(&second, ring(&[&new])).await.unwrap();
    db.assert_links(2, &[&new]).await;
}

async fn find(db: &TestDb) -> Result<Option<user::Model>, DbErr> {
    user::Entity::find_by_email(email(1)).one(db.db()).await
}

async fn a_reader_that_lacks_a_key_finds_an_error(db: TestDb) {
    with_keys(db.keys(), with_users(&db, 2)).await;
    Init::new().read_only().lease(Duration::from_secs(3600)).run(&db, db.keys()).await.unwrap();
    assert!(find(&db).await.unwrap().is_some());
    let (new, _) = with_keys(db.keys(), db.rotate()).await;

    assert_has(
        &assert_refused(find(&db).await, StatementError::KeyMissing).to_string(),
        &["reload"],
    );
    let others = user::Entity::delete_many().filter(user::Column::Email.ne(email(1)));
    assert_refused(others.exec(db.db()).await, StatementError::KeyMissing);
    assert_eq!(db.count("users").await, 2);
    dbcrypt::reload(new.into()).await.unwrap();
    assert!(find(&db).await.unwrap().is_some());
}

async fn an_instance_learns_of_a_key_that_it_lacks(db: TestDb) {
    with_users(&db, 2).await;
    Init::new().name("web-1").lease(Duration::from_secs(2)).run(&db, db.keys()).await.unwrap();
    let logs = Logs::capture();
    let new = with_keys(db.keys(), db.promote()).await;
    assert_has(&logs.text(), &["WARN", &format!("instance web-1 lacks key {}", new.checksum())]);

    eventually(async || find(&db).await.is_err()).await;
    assert_refused(find(&db).await, StatementError::KeyMissing);
    dbcrypt::reload(ring(&[&db.key, &new])).await.unwrap();
    assert!(find(&db).await.unwrap().is_some());
}

async fn an_older_release_leaves_a_column_searchable(db: TestDb) {
    db.create(older::Entity).await;
    // The catalog and a live lease, as a newer release with `searchable` has them.
    with_keys(db.keys(), db.init(&[&db.key])).await;
    db.sql("UPDATE dbcrypt_columns SET searchable = 1 WHERE table_name = 'contacts'").await;
    with_keys(db.keys(), async {
        let pool = db.connect().await;
        Init::new()
            .name("newer")
            .lease(Duration::from_secs(600))
            .run(&pool, db.keys())
            .await
            .unwrap();
        pool.close().await.unwrap();
    })
    .await;
    let mut usages: Vec<Json> =
        serde_json::from_str(&db.value("SELECT fields FROM dbcrypt_instances").await).unwrap();
    for usage in usages.iter_mut().filter(|usage| usage.to_string().contains("contacts")) {
        usage["searchable"] = true.into();
    }
    db.bind("UPDATE dbcrypt_instances SET fields = ?", [Json::from(usages).to_string().into()])
        .await;
    db.sql("UPDATE dbcrypt_columns SET searchable = 1, pending = 0 WHERE table_name = 'contacts'")
        .await;

    let logs = Logs::capture();
    Init::new().lease(Duration::from_secs(1)).run(&db, db.keys()).await.unwrap();
    assert_has(&logs.text(), &["contacts.email stays searchable", "newer"]);
    let is_searchable = async || {
        db.count("dbcrypt_columns WHERE table_name = 'contacts' AND searchable = 1").await == 1
    };
    assert!(is_searchable().await);
    assert_eq!(db.count("dbcrypt_columns WHERE pending = 1").await, 0);
    for id in [1, 2] {
        older::Model { id, email: email(1) }.into_active_model().insert(db.db()).await.unwrap();
    }
    assert_eq!(db.value("SELECT count(DISTINCT email) FROM contacts").await, "1");

    db.sql("DELETE FROM dbcrypt_instances WHERE name = 'newer'").await;
    eventually(async || !is_searchable().await).await;
}

async fn an_encrypted_unique_column_gets_no_plaintext(db: TestDb) {
    db.create(nickname::Entity).await;
    db.sql("INSERT INTO nicknames VALUES (1, 'ada')").await;
    db.init(&[&db.key]).await;
    EncryptColumns::new("test").column("nicknames.name").run(&db).await.unwrap();
    let new = |name: &str| nickname::Model { id: 2, name: name.into() }.into_active_model();
    for _ in 0..2 {
        let insert = nickname::Entity::insert(new("hunter2")).build(db.backend());
        assert!(!format!("{insert:?}").contains("hunter2"));
        assert_duplicate(new("ada").insert(db.db()).await);
        db.init(&[&db.key]).await;
    }
}
