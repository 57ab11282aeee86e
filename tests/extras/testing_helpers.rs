use std::panic::AssertUnwindSafe;

use dbcrypt::testing::{assert_encrypted, install_guards, rehearse_rotation};
use futures_util::FutureExt;

use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(
    scopes_keep_their_own_keys,
    the_assertion_can_fail,
    guards_catch_a_bare_value,
    a_rehearsal_proves_and_leaves_no_trace
);

async fn scopes_keep_their_own_keys(db: TestDb) {
    db.create(link::Entity).await;
    let keys = [key(), key()];
    let write = |id: i32| {
        let db = db.clone();
        let task = async move { link::sample(id).into_active_model().insert(db.db()).await };
        with_keys(keys[id as usize - 1].clone().into(), async {
            tokio::spawn(inherit(task)).await.unwrap().unwrap()
        })
    };
    tokio::join!(write(1), write(2));
    for (key, id) in keys.iter().zip(1..) {
        db.assert_under(
            &format!("(SELECT * FROM user_links WHERE id = {id}) one"),
            "oauth_access_token",
            key,
        )
        .await;
    }
}

async fn the_assertion_can_fail(db: TestDb) {
    let failure = async |column: link::Column| {
        let panic =
            AssertUnwindSafe(assert_encrypted(&db, column)).catch_unwind().await.unwrap_err();
        *panic.downcast::<String>().unwrap()
    };
    db.with_links(0).await;
    assert_has(&failure(link::Column::OauthAccessToken).await, &["no values"]);
    link::sample(1).into_active_model().insert(db.db()).await.unwrap();
    assert_encrypted(&db, link::Column::OauthAccessToken).await;
    assert_has(&failure(link::Column::Provider).await, &["not marked"]);
    db.sql("UPDATE user_links SET oauth_access_token = 'hunter2'").await;
    let message = failure(link::Column::OauthAccessToken).await;
    assert!(message.contains("plaintext") && !message.contains("hunter2"));
}

async fn a_rehearsal_proves_and_leaves_no_trace(db: TestDb) {
    user_with_session(&db).await;
    let everything = "SELECT email, token, pin, checksum, closed_by FROM users, sessions, dbcrypt_keys, dbcrypt_columns WHERE column_name = 'email' ORDER BY table_name";
    let before = db.rows(everything).await;
    assert_eq!(rehearse_rotation(&db).await.unwrap().verified(), 3);
    assert_eq!(db.rows(everything).await, before);

    // It decrypts, and is no integer.
    db.sql("UPDATE users SET phone = 'not a number'").await;
    EncryptColumns::new("test").column("users.phone").run(&db).await.unwrap();
    assert_fails(rehearse_rotation(&db).await, &["users.phone", "field's type"]);
}

async fn guards_catch_a_bare_value(db: TestDb) {
    db.create(link::Entity).await;
    install_guards(&db).await.unwrap();
    link::sample(1).into_active_model().insert(db.db()).await.unwrap();
    let bare = link::Entity::update_many().col_expr(link::Column::OauthAccessToken, Expr::val("x"));
    assert_refused(bare.exec(db.plain()).await, dbcrypt::StatementError::Guarded);
    db.assert_links(1, &[&db.key]).await;
}
