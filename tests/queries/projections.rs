use dbcrypt::DecryptedJson;
use sea_orm::FromQueryResult;
use serde_json::json;

use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(each_projection_can_receive_plaintext, a_nested_partial_model_fails_closed);

#[derive(Debug, DerivePartialModel)]
#[sea_orm(entity = "link::Entity")]
struct Tokens {
    oauth_access_token: link::decrypted::OauthAccessToken,
    #[sea_orm(from_col = "oauth_refresh_token")]
    refresh: link::decrypted::OauthRefreshToken,
}

#[derive(FromQueryResult)]
struct Aliased {
    secret: link::decrypted::OauthAccessToken,
}

#[derive(DerivePartialModel)]
#[sea_orm(entity = "session::Entity")]
struct Token {
    token: session::decrypted::Token,
}

#[derive(DerivePartialModel)]
#[sea_orm(entity = "user::Entity")]
struct SignedIn {
    email: user::decrypted::Email,
    #[sea_orm(nested)]
    session: Option<Token>,
}

async fn each_projection_can_receive_plaintext(db: TestDb) {
    db.with_links(4).await;
    let (db, link, find) = (db.db(), link::sample(4), || link::Entity::find_by_id(4));
    let tokens: Tokens = find().into_partial_model().one(db).await.unwrap().unwrap();
    assert_eq!((&*tokens.oauth_access_token, &*tokens.refresh), (&link.oauth_access_token, &None));
    assert!(!format!("{tokens:?}").contains("access-4"));

    let only_token = || find().select_only().column_as(link::Column::OauthAccessToken, "secret");
    let aliased: Aliased = only_token().into_model().one(db).await.unwrap().unwrap();
    assert_eq!(aliased.secret.into_inner(), link.oauth_access_token);
    let (token, id): (link::decrypted::OauthAccessToken, i32) =
        only_token().column(link::Column::Id).into_tuple().one(db).await.unwrap().unwrap();
    assert_eq!((&*token, id), (&link.oauth_access_token, 4));
    assert_fails(
        only_token().into_tuple::<link::decrypted::OauthRefreshToken>().one(db).await,
        &["another column"],
    );
    assert!(
        only_token().into_tuple::<String>().one(db).await.unwrap().unwrap().starts_with("dbcrypt-")
    );

    let json = find().into_model::<DecryptedJson<link::Entity>>().one(db).await.unwrap().unwrap();
    assert_eq!(json.into_inner(), serde_json::to_value(&link).unwrap());
    let one_column = find()
        .select_only()
        .column(link::Column::OauthAccessToken)
        .into_model::<DecryptedJson<link::Entity>>();
    assert_eq!(
        *one_column.one(db).await.unwrap().unwrap(),
        json!({ "oauth_access_token": link.oauth_access_token })
    );
}

async fn a_nested_partial_model_fails_closed(db: TestDb) {
    user_with_session(&db).await;
    user::new("b@example.com").insert(db.db()).await.unwrap();
    let read = || {
        user::Entity::find()
            .left_join(session::Entity)
            .order_by_id_asc()
            .into_partial_model::<SignedIn>()
            .all(db.db())
    };
    let rows = read().await.unwrap();
    let seen: Vec<_> = rows
        .iter()
        .map(|row| {
            (
                row.email.as_str(),
                row.session.as_ref().map(|session| session.token.expose().as_str()),
            )
        })
        .collect();
    assert_eq!(seen, [("a@example.com", Some("t0ken")), ("b@example.com", None)]);
    db.sql("UPDATE sessions SET token = hint").await;
    assert_fails(read().await, &["sessions.token"]);
}
