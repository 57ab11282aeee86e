//! Each way in which SeaORM uses a connection keeps the checks.

use dbcrypt::StatementError::{NotCiphertext, UsedInExpression};
use futures_util::TryStreamExt;
use sea_orm::TransactionError;

use super::seeded_tables;
use crate::prelude::*;

database_tests!(transactions_and_savepoints, streams_paginators_and_loaders);

const WRONG: &str = "UPDATE users SET email = 'x'";

async fn transactions_and_savepoints(db: TestDb) {
    seeded_tables(&db).await;
    let outer = db.db().begin().await.unwrap();
    user::new("kept").insert(&outer).await.unwrap();
    let inner = outer.begin().await.unwrap();
    user::new("undone").insert(&inner).await.unwrap();
    assert_refused(inner.execute_unprepared(WRONG).await, NotCiphertext);
    inner.rollback().await.unwrap();
    // Nothing was sent, so even PostgreSQL's transaction goes on.
    assert_refused(outer.execute_unprepared(WRONG).await, NotCiphertext);
    outer.commit().await.unwrap();

    let boxed = db.db().transaction(|own| {
        Box::pin(async move {
            user::new("undone").insert(own).await?;
            own.execute_unprepared(WRONG).await
        })
    });
    let Err(TransactionError::Transaction(error)) = boxed.await else { panic!("it was sent") };
    assert_refused(Err::<(), _>(error), NotCiphertext);
    db.db().transaction_async(async |own| user::new("last").insert(own).await).await.unwrap();

    let all = user::Entity::find().order_by_id_asc().all(db.db()).await.unwrap();
    assert_eq!(
        all.iter().map(|user| &user.email).collect::<Vec<_>>(),
        ["a@example.test", "kept", "last"]
    );
    db.assert_under("users", "email", &db.key).await;
}

async fn streams_paginators_and_loaders(db: TestDb) {
    seeded_tables(&db).await;
    let (db, by_id) = (db.db(), || link::Entity::find().order_by_id_asc());
    let sorted = || link::Entity::find().order_by_asc(Expr::col(link::Column::OauthAccessToken));
    let all: Vec<_> = by_id().stream(db).await.unwrap().try_collect().await.unwrap();
    assert_eq!(all, [1, 2, 3].map(link::sample));
    assert_refused(sorted().stream(db).await, UsedInExpression);
    assert_eq!(by_id().paginate(db, 2).fetch_page(1).await.unwrap(), [link::sample(3)]);
    assert_eq!(by_id().paginate(db, 2).num_pages().await.unwrap(), 2);
    assert_refused(sorted().paginate(db, 2).fetch_page(0).await, UsedInExpression);

    let users = user::Entity::find().all(db).await.unwrap();
    assert_eq!(users.load_many(session::Entity, db).await.unwrap()[0][0].token.expose(), "token");
    let filtered = session::Entity::find().order_by_asc(Expr::col(session::Column::Token));
    assert_refused(users.load_many(filtered, db).await, UsedInExpression);
}
