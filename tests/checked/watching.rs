//! `testing::watch`.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use sea_orm::ExprTrait;

use super::seeded_tables;
use crate::prelude::*;

database_tests!(a_watched_connection_fails_the_test);

async fn a_watched_connection_fails_the_test(db: TestDb) {
    seeded_tables(&db).await;
    let mut watched = db.connect().await;
    dbcrypt::testing::watch(&mut watched);
    let email = user::Column::Email;
    // dbcrypt's own statements compare ciphertext, and are exempt.
    dbcrypt::init(&watched, ring(&[&key(), &db.key])).await.unwrap();
    user::new("b@example.test").insert(&watched).await.unwrap();
    RotateKeys::new("test").run(&watched).await.unwrap();
    let count = async |filter| user::Entity::find().filter(filter).count(&watched).await.unwrap();
    assert_eq!(count(email.eq("b@example.test")).await, 1);

    let panic =
        AssertUnwindSafe(count(Expr::col(email).eq("marker"))).catch_unwind().await.unwrap_err();
    let message = panic.downcast_ref::<String>().unwrap();
    assert!(message.contains("users.email") && !message.contains("marker"), "{message}");
}
