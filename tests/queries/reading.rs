use futures_util::TryStreamExt;
use sea_orm::{EntityLoaderTrait, Statement};

use crate::prelude::*;

database_tests!(every_read_path_decrypts, joins_and_loaders_decrypt, returning_decrypts: sqlite | postgres);

async fn every_read_path_decrypts(db: TestDb) {
    db.with_links(5).await;
    let (db, all): (_, Vec<_>) = (db.db(), (1..=5).map(link::sample).collect());
    let find = || link::Entity::find().order_by_asc(link::Column::Id);
    assert_eq!(find().one(db).await.unwrap().unwrap(), all[0]);
    assert_eq!(find().all(db).await.unwrap(), all);
    assert_eq!(find().stream(db).await.unwrap().try_collect::<Vec<_>>().await.unwrap(), all);
    assert_eq!(find().paginate(db, 2).fetch_page(1).await.unwrap(), all[2..4]);
    assert_eq!(
        link::Entity::find().cursor_by(link::Column::Id).after(3).first(9).all(db).await.unwrap(),
        all[3..]
    );
    let raw =
        Statement::from_string(db.get_database_backend(), "SELECT * FROM user_links ORDER BY id");
    assert_eq!(link::Entity::find().from_raw_sql(raw).all(db).await.unwrap(), all);
}

pub async fn user_with_session(db: &TestDb) -> (user::Model, session::Model) {
    db.create(user::Entity).await;
    db.create(session::Entity).await;
    db.init(&[&db.key]).await;
    let user = user::new("a@example.com").insert(db.db()).await.unwrap();
    let session = session::Model {
        id: 1,
        user_id: user.id,
        token: "t0ken".into(),
        hint: Some("h1nt".into()),
    };
    (user, session.into_active_model().insert(db.db()).await.unwrap())
}

async fn joins_and_loaders_decrypt(db: TestDb) {
    let (user, session) = user_with_session(&db).await;
    let db = db.db();
    let lonely = user::new("b@example.com").insert(db).await.unwrap();
    let users = || user::Entity::find().order_by_asc(user::Column::Id);
    let also = users().find_also_related(session::Entity).all(db).await.unwrap();
    assert_eq!(also, [(user.clone(), Some(session.clone())), (lonely.clone(), None)]);
    let with = users().find_with_related(session::Entity).all(db).await.unwrap();
    assert_eq!(with, [(user.clone(), vec![session.clone()]), (lonely, vec![])]);
    assert_eq!(
        vec![user.clone()].load_many(session::Entity, db).await.unwrap(),
        [[session.clone()]]
    );
    assert_eq!(session.find_related(user::Entity).one(db).await.unwrap().unwrap(), user);

    let loaded = user::Entity::load()
        .filter_by_id(user.id)
        .with(session::Entity)
        .one(db)
        .await
        .unwrap()
        .unwrap();
    assert_eq!(
        (loaded.email.as_str(), &loaded.sessions[0].token),
        ("a@example.com", &session.token)
    );
    let loaded = session::Entity::load().with(user::Entity).one(db).await.unwrap().unwrap();
    assert_eq!(loaded.user.as_ref().unwrap().email, "a@example.com");
}

async fn returning_decrypts(db: TestDb) {
    db.with_links(0).await;
    let (db, all) = (db.db(), [link::sample(1), link::sample(2)]);
    let inserted = link::Entity::insert_many(all.clone().map(link::ActiveModel::from))
        .exec_with_returning(db)
        .await;
    assert_eq!(inserted.unwrap(), all);
    let updated = link::Entity::update_many()
        .col_expr(link::Column::Provider, "github".into())
        .exec_with_returning(db)
        .await;
    assert_eq!(updated.unwrap(), all);
    assert_eq!(link::Entity::delete_many().exec_with_returning(db).await.unwrap(), all);
}
