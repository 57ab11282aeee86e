use dbcrypt_core::database::Db;

use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(nothing_secret_is_logged, a_column_that_changes_under_a_query_is_no_secret: postgres);

#[test]
fn debug_shows_no_secret() {
    let link = link::sample(1);
    assert_eq!(
        format!("{link:?}"),
        r#"Model { id: 1, provider: "github", oauth_access_token: <redacted>, oauth_refresh_token: <redacted> }"#
    );
    let active = link::ActiveModel { oauth_access_token: Set("hunter2".into()), ..link.into() };
    assert_has(
        &format!("{active:?}"),
        &["id: Unchanged(1)", "token: Set(<redacted>)", "token: Unchanged(<redacted>)"],
    );

    let user =
        user::Model { id: 1, name: "n".into(), email: "hunter2".into(), phone: None }.into_ex();
    let session = session::ActiveModel::builder().set_token("hunter2");
    for text in [format!("{active:#?}"), format!("{user:#?}"), format!("{session:?}")] {
        assert!(text.contains("<redacted>") && !text.contains("hunter2"), "{text}");
    }
    assert_eq!(format!("{:?}", dbcrypt::Keyring::from(frozen_key())), "Keyring([630dcd2])");
    assert_eq!(format!("{:?}", frozen_key()), "Key(630dcd2)");
}

async fn nothing_secret_is_logged(db: TestDb) {
    let logs = Logs::capture();
    user_with_session(&db).await;
    user::Entity::load()
        .filter_by_email("a@example.com")
        .with(session::Entity)
        .all(db.db())
        .await
        .unwrap();
    let duplicate = user::new("a@example.com").insert(db.db()).await.unwrap_err();
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, body text)").await;
    db.bind("INSERT INTO notes VALUES (1, ?)", ["hunter2".into()]).await;
    EncryptColumns::new("test").column("notes.body").run(&db).await.unwrap();
    let (new, report) = db.rotate().await;
    DecryptColumns::new("test").run(&db).await.unwrap();

    let audit = db.rows("SELECT actor, details FROM dbcrypt_audit").await.join("\n");
    let text = format!("{} {duplicate:?} {report:?} {audit}", logs.text());
    assert_has(&text, &["TRACE", "dbcrypt::audit", "rotate"]);
    for secret in
        ["a@example.com", "t0ken", "h1nt", "hunter2", &db.key.expose_base64(), &new.expose_base64()]
    {
        assert!(!text.contains(secret), "{secret} was logged");
    }
}

async fn a_column_that_changes_under_a_query_is_no_secret(db: TestDb) {
    db.sql("CREATE TABLE notes (body text)").await;
    let transaction = db.begin().await.unwrap();
    let own = Db::from(&transaction);
    let read = async || own.query::<String>("SELECT body FROM notes", vec![]).await;
    read().await.unwrap();
    own.run(r#"ALTER TABLE notes ALTER body TYPE text COLLATE "C""#).await.unwrap();
    let outcome = read().await.map_err(|error| own.scrub(error));
    assert_fails(outcome, &["cached plan must not change result type"]);
}
