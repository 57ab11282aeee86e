//! What can happen to a bound value's owner.

use dbcrypt::{Init, StatementError};

use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    setting_the_owner_never_undoes_a_newer_value,
    an_owner_that_the_database_can_clear_is_refused,
);

crate::entity!(pass, "passes", { pub user_id: Option<i32>, #[encrypted(bound_to = "user_id")] pub number: String });

async fn setting_the_owner_never_undoes_a_newer_value(db: TestDb) {
    db.create(pass::Entity).await;
    db.init(&[&db.key]).await;
    let first = pass::Model { id: 1, user_id: Some(7), number: "old".into() };
    let stale = first.into_active_model().insert(db.db()).await.unwrap();
    pass::ActiveModel { number: Set("new".into()), ..stale.clone().into() }
        .update(db.db())
        .await
        .unwrap();
    let give = async |model: &pass::Model, owner| {
        pass::ActiveModel { user_id: Set(Some(owner)), ..model.clone().into() }
            .update(db.db())
            .await
    };
    assert_eq!(give(&stale, 7).await.unwrap().number, "new");
    assert_refused(give(&stale, 8).await, StatementError::ChangedSinceLoaded);
    // This model was never read in this process, as if it came from a cache.
    let unseen = pass::Model { number: "older".into(), ..stale };
    let current = give(&unseen, 7).await.unwrap();
    assert_eq!(current.number, "new");
    assert_eq!(give(&current, 8).await.unwrap(), pass::Model { user_id: Some(8), ..current });
}

async fn an_owner_that_the_database_can_clear_is_refused(db: TestDb) {
    db.sql("CREATE TABLE holders (id integer PRIMARY KEY)").await;
    let create = async |action: &str| {
        db.sql("DROP TABLE IF EXISTS passes").await;
        db.sql(&format!("CREATE TABLE passes (id integer PRIMARY KEY, user_id integer, number text, FOREIGN KEY (user_id) REFERENCES holders (id) {action})")).await;
    };
    for action in ["ON DELETE SET NULL", "ON UPDATE SET NULL"] {
        create(action).await;
        assert_fails(dbcrypt::init(&db, db.keys()).await, &["passes.number", "holders", "CASCADE"]);
    }
    let encrypt = EncryptColumns::new("test").column("passes.number").keys(db.keys());
    refusal(encrypt.run(&db).await, "owner_may_vanish");
    Init::new().allow("owner:passes.number").run(&db, db.keys()).await.unwrap();
    create("ON DELETE CASCADE").await;
    db.init(&[&db.key]).await;
}
