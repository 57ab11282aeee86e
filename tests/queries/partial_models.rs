//! `#[dbcrypt::partial]`.

use sea_orm::sea_query::Alias;
use sea_orm::{FromQueryResult, JoinType};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(
    a_partial_model_decrypts_and_saves,
    nested_and_aliased_forms_decrypt,
    a_query_result_finds_its_column,
    a_projection_fails_closed,
    decrypted_types_can_be_written,
    a_field_without_the_attribute_is_an_error,
    a_read_error_names_its_row,
);

#[dbcrypt::partial]
#[derive(Debug, PartialEq, DerivePartialModel, Deserialize, Serialize, DeriveIntoActiveModel)]
#[sea_orm(entity = "link::Entity", active_model = "link::ActiveModel")]
struct Tokens {
    id: i32,
    #[encrypted]
    oauth_access_token: String,
    #[encrypted]
    oauth_refresh_token: Option<String>,
}

#[dbcrypt::partial]
#[derive(Debug, PartialEq, DerivePartialModel)]
#[sea_orm(entity = "session::Entity")]
struct Token {
    #[encrypted]
    #[sea_orm(from_col = "token")]
    value: String,
    #[sea_orm(skip)]
    unused: u8,
}

#[dbcrypt::partial]
#[derive(Debug, PartialEq, DerivePartialModel)]
#[sea_orm(entity = "user::Entity")]
struct SignedIn {
    #[encrypted]
    #[sea_orm(from_expr = "user::Column::Email")]
    address: String,
    #[encrypted]
    phone: Option<i64>,
    #[sea_orm(nested, alias = "s")]
    session: Option<Token>,
}

#[dbcrypt::partial]
#[derive(Debug, PartialEq, FromQueryResult)]
struct Row<Id: sea_orm::TryGetable> {
    id: Id,
    #[encrypted]
    email: String,
    #[encrypted]
    session_token: dbcrypt::Secret<String>,
    #[encrypted(column = "session::Column::Hint")]
    #[sea_orm(from_alias = "clue")]
    note: Option<String>,
}

#[dbcrypt::partial]
#[derive(Debug, FromQueryResult)]
struct Unnamed {
    #[encrypted]
    mystery: String,
}

async fn a_partial_model_decrypts_and_saves(db: TestDb) {
    db.with_links(1).await;
    let read = async || link::Entity::find().into_partial_model::<Tokens>().one(db.db()).await;
    let (tokens, link) = (read().await.unwrap().unwrap(), link::sample(1));
    assert_eq!(
        format!("{tokens:?}"),
        "Tokens { id: 1, oauth_access_token: <redacted>, oauth_refresh_token: <redacted> }"
    );
    assert_eq!(
        (tokens.oauth_access_token, tokens.oauth_refresh_token),
        (link.oauth_access_token, link.oauth_refresh_token)
    );

    let json = json!({ "id": 1, "oauth_access_token": "new", "oauth_refresh_token": "newer" });
    let posted: Tokens = serde_json::from_value(json.clone()).unwrap();
    posted.into_active_model().update(db.db()).await.unwrap();
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
    assert_eq!(json!(read().await.unwrap()), json);
}

async fn signed_in(db: &TestDb) -> Result<Vec<SignedIn>, DbErr> {
    let sessions = session::Relation::User.def().rev();
    let joined = user::Entity::find().join_as(JoinType::LeftJoin, sessions, Alias::new("s"));
    joined.order_by_id_asc().into_partial_model().all(db.db()).await
}

async fn nested_and_aliased_forms_decrypt(db: TestDb) {
    let (user, _) = user_with_session(&db).await;
    user::ActiveModel { phone: Set(Some(47)), ..user::new("b@example.com") }
        .insert(db.db())
        .await
        .unwrap();
    let token = Token { value: "t0ken".into(), unused: 0 };
    let expected = [
        SignedIn { address: user.email, phone: None, session: Some(token) },
        SignedIn { address: "b@example.com".into(), phone: Some(47), session: None },
    ];
    assert_eq!(signed_in(&db).await.unwrap(), expected);
}

async fn rows(db: &TestDb) -> Result<Vec<Row<i32>>, DbErr> {
    let joined = user::Entity::find().inner_join(session::Entity);
    let chosen = joined
        .column_as(session::Column::Token, "session_token")
        .column_as(session::Column::Hint, "clue");
    chosen.into_model().all(db.db()).await
}

async fn a_query_result_finds_its_column(db: TestDb) {
    let (user, session) = user_with_session(&db).await;
    let row =
        Row { id: user.id, email: user.email, session_token: session.token, note: session.hint };
    assert_eq!(rows(&db).await.unwrap(), [row]);
    let aliased = user::Entity::find().column_as(user::Column::Email, "mystery");
    let found = aliased.into_model::<Unnamed>().one(db.db()).await;
    assert_fails(
        found.map(|row| row.map(|row| row.mystery)),
        &["`mystery`", "#[encrypted(column = "],
    );
}

async fn a_projection_fails_closed(db: TestDb) {
    user_with_session(&db).await;
    for value in ["hint", "'plain'"] {
        db.sql(&format!("UPDATE sessions SET token = {value}")).await;
        assert_fails(signed_in(&db).await, &["sessions.token"]);
        assert_fails(rows(&db).await, &["cannot read a value"]);
    }
}

#[derive(Deserialize, DeriveIntoActiveModel)]
#[sea_orm(active_model = "link::ActiveModel")]
struct Posted {
    id: i32,
    oauth_access_token: link::decrypted::OauthAccessToken,
    oauth_refresh_token: link::decrypted::OauthRefreshToken,
}

async fn decrypted_types_can_be_written(db: TestDb) {
    db.with_links(1).await;
    let posted: Posted =
        serde_json::from_value(json!({ "id": 1, "oauth_access_token": "new" })).unwrap();
    let saved = posted.into_active_model().update(db.db()).await.unwrap();
    assert_eq!(saved, link::Model { oauth_access_token: "new".into(), ..link::sample(1) });
}

#[dbcrypt::partial]
#[derive(Debug, DerivePartialModel)]
#[sea_orm(entity = "link::Entity")]
#[expect(dead_code, reason = "reading it fails")]
struct HalfMarked {
    #[encrypted]
    oauth_access_token: String,
    #[sea_orm(from_col = "oauth_refresh_token")]
    renewal: Option<String>,
}

async fn a_field_without_the_attribute_is_an_error(db: TestDb) {
    db.with_links(1).await;
    let read = link::Entity::find().into_partial_model::<HalfMarked>().all(db.db()).await;
    let error = assert_fails(read, &["user_links.oauth_refresh_token", "#[encrypted]"]);
    assert_eq!(
        dbcrypt::ReadError::from_db_err(&error).unwrap().cause,
        dbcrypt::Cause::FieldNotMarked
    );
}

async fn a_read_error_names_its_row(db: TestDb) {
    db.with_links(3).await;
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 2").await;
    let (db, all) = (db.db(), link::Entity::find);
    let row = |error: DbErr| dbcrypt::ReadError::from_db_err(&error).unwrap().row.clone();
    let whole = assert_fails(all().all(db).await, &["oauth_access_token at id=2"]);
    let partial = all().into_partial_model::<Tokens>().all(db).await.unwrap_err();
    assert_eq!([whole, partial].map(row), [Some("id=2".into()), Some("id=2".into())]);
    let tokens = || {
        all()
            .select_only()
            .column(link::Column::OauthAccessToken)
            .order_by_id_asc()
            .into_tuple::<link::decrypted::OauthAccessToken>()
    };
    assert_eq!(row(tokens().all(db).await.unwrap_err()), None);
    assert_eq!(tokens().one(db).await.unwrap().unwrap(), "access-1-é");
}
