use sea_orm::sea_query::OnConflict;

use crate::prelude::*;

database_tests!(
    every_write_path_encrypts,
    nested_saves_encrypt,
    saving_another_column_leaves_the_secret,
    odd_secrets_survive
);

const TOKEN: &str = "oauth_access_token";

async fn every_write_path_encrypts(db: TestDb) {
    db.with_links(0).await;
    let new = |token: &str| link::ActiveModel {
        provider: Set("p".into()),
        oauth_access_token: Set(token.into()),
        ..Default::default()
    };
    let with_id = |id, token: &str| link::ActiveModel { id: Set(id), ..new(token) };
    assert_eq!(new("insert").insert(db.db()).await.unwrap().oauth_access_token, "insert");
    new("save").save(db.db()).await.unwrap();
    link::Entity::insert(new("entity insert")).exec(db.db()).await.unwrap();
    let mut many = vec![new("x"); 5];
    // The others leave this column unset.
    many[4] = link::ActiveModel { oauth_refresh_token: Set(Some("refresh".into())), ..new("many") };
    link::Entity::insert_many(many).exec(db.db()).await.unwrap();
    with_id(4, "update").update(db.db()).await.unwrap();
    link::Entity::update(with_id(5, "entity update")).exec(db.db()).await.unwrap();
    link::Entity::update_many()
        .set(new("update many"))
        .filter(link::Column::Id.eq(6))
        .exec(db.db())
        .await
        .unwrap();
    let upsert = OnConflict::column(link::Column::Id)
        .update_column(link::Column::OauthAccessToken)
        .to_owned();
    link::Entity::insert(with_id(7, "upsert"))
        .on_conflict(upsert)
        .exec_without_returning(db.db())
        .await
        .unwrap();
    let json = serde_json::json!({ "id": 20, "provider": "p", "oauth_access_token": "json" });
    link::ActiveModel::from_json(json).unwrap().insert(db.db()).await.unwrap();

    db.assert_under("user_links", TOKEN, &db.key).await;
    db.assert_under("user_links", "oauth_refresh_token", &db.key).await;
    assert_eq!(db.count("user_links WHERE oauth_refresh_token IS NULL").await, 8);
    let links = link::Entity::find().order_by_asc(link::Column::Id).all(db.db()).await.unwrap();
    assert_eq!(
        links.iter().map(|link| &link.oauth_access_token).collect::<Vec<_>>(),
        [
            "insert",
            "save",
            "entity insert",
            "update",
            "entity update",
            "update many",
            "upsert",
            "many",
            "json"
        ]
    );
}

async fn nested_saves_encrypt(db: TestDb) {
    db.get_schema_builder()
        .register(user::Entity)
        .register(session::Entity)
        .sync(db.plain())
        .await
        .unwrap();
    db.init(&[&db.key]).await;
    let session = session::ActiveModel::builder().set_token("nested");
    user::ActiveModel::builder()
        .set_name("n")
        .set_email("a@example.com")
        .add_session(session)
        .save(db.db())
        .await
        .unwrap();
    db.assert_under("users", "email", &db.key).await;
    db.assert_under("sessions", "token", &db.key).await;
    assert_eq!(
        session::Entity::find().one(db.db()).await.unwrap().unwrap().token.expose(),
        "nested"
    );
}

async fn saving_another_column_leaves_the_secret(db: TestDb) {
    db.with_links(1).await;
    let before = db.value("SELECT oauth_access_token FROM user_links").await;
    let mut link = link::Entity::find().one(db.db()).await.unwrap().unwrap().into_active_model();
    link.provider = Set("gitlab".into());
    link.update(db.db()).await.unwrap();
    assert_eq!(
        db.value("SELECT provider, oauth_access_token FROM user_links").await,
        format!("gitlab|{before}")
    );
}

async fn odd_secrets_survive(db: TestDb) {
    db.with_links(1).await;
    let ciphertext = frozen("cards.number");
    for secret in ["", " ", "a\0b", "'; --", "🔐", "dbcrypt-", &ciphertext] {
        let link = link::Model { oauth_access_token: secret.into(), ..link::sample(1) };
        link.clone().into_active_model().reset_all().update(db.db()).await.unwrap();
        assert_ne!(db.value("SELECT oauth_access_token FROM user_links").await, secret);
        db.assert_under("user_links", TOKEN, &db.key).await;
        assert_eq!(link::Entity::find().one(db.db()).await.unwrap(), Some(link));
    }
}
