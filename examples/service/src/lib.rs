//! An internal service that keeps users' OAuth tokens. The handlers are plain SeaORM.

use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use dbcrypt::search::Search;
use dbcrypt::{Checked, OrAbsent, Secret};
use entity::prelude::*;
use entity::{oauth_tokens, users};
use sea_orm::sea_query::OnConflict;
use sea_orm::{
    ActiveModelTrait, DatabaseConnection, DbErr, DerivePartialModel, EntityTrait, Set, SqlErr,
};
use serde::{Deserialize, Serialize};

pub fn router(db: DatabaseConnection) -> Router {
    Router::new()
        .route("/users", post(create_user).get(find_user))
        .route("/users/search", get(search_users))
        .route("/users/{id}/tokens/{provider}", put(store_tokens).get(read_tokens))
        .with_state(dbcrypt::checked(db))
}

#[derive(Deserialize)]
struct NewUser {
    name: String,
    email: String,
}

#[derive(Deserialize)]
struct ByEmail {
    email: String,
}

#[derive(Deserialize)]
struct SearchPage {
    /// Any part of the address.
    #[serde(default)]
    email: String,
    /// The ID of the last user on the page before.
    after: Option<i32>,
}

#[dbcrypt::partial]
#[derive(Serialize, DerivePartialModel)]
#[sea_orm(entity = "Users")]
struct UserView {
    id: i32,
    name: String,
    #[encrypted]
    email: String,
}

#[derive(Serialize, Deserialize)]
struct Tokens {
    access_token: Secret<String>,
    refresh_token: Option<Secret<String>>,
}

impl From<users::Model> for UserView {
    fn from(users::Model { id, name, email }: users::Model) -> Self {
        Self { id, name, email }
    }
}

struct Failure(StatusCode);

const NOT_FOUND: Failure = Failure(StatusCode::NOT_FOUND);

impl From<DbErr> for Failure {
    fn from(error: DbErr) -> Self {
        match error.sql_err() {
            Some(SqlErr::UniqueConstraintViolation(_)) => Self(StatusCode::CONFLICT),
            Some(SqlErr::ForeignKeyConstraintViolation(_)) => NOT_FOUND,
            _ => {
                tracing::error!("{error}");
                Self(StatusCode::INTERNAL_SERVER_ERROR)
            }
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        self.0.into_response()
    }
}

fn address(email: &str) -> Result<String, Failure> {
    let email = email.trim();
    if email.contains('@') && email.len() <= 254 {
        Ok(email.into())
    } else {
        Err(Failure(StatusCode::UNPROCESSABLE_ENTITY))
    }
}

async fn create_user(
    State(db): State<Checked>,
    Json(new): Json<NewUser>,
) -> Result<(StatusCode, Json<UserView>), Failure> {
    let user = users::ActiveModel {
        name: Set(new.name),
        email: Set(address(&new.email)?),
        ..Default::default()
    };
    Ok((StatusCode::CREATED, Json(user.insert(&db).await?.into())))
}

async fn find_user(
    State(db): State<Checked>,
    Query(by): Query<ByEmail>,
) -> Result<Json<UserView>, Failure> {
    let user = Users::find_by_email(address(&by.email)?).into_partial_model().one(&db).await?;
    Ok(Json(user.ok_or(NOT_FOUND)?))
}

async fn search_users(
    State(db): State<Checked>,
    Query(page): Query<SearchPage>,
) -> Result<Json<Vec<UserView>>, Failure> {
    use users::Column;

    let mut search = Users::find().search().contains(Column::Email, page.email);
    if let Some(id) = page.after {
        search = search.after(&Users::find_by_id(id).one(&db).await?.ok_or(NOT_FOUND)?);
    }
    let users = search.order_by_asc(Column::Email).limit(20).all(&db).await?;
    Ok(Json(users.into_iter().map(UserView::from).collect()))
}

async fn store_tokens(
    State(db): State<Checked>,
    Path((user_id, provider)): Path<(i32, String)>,
    Json(Tokens { access_token, refresh_token }): Json<Tokens>,
) -> Result<StatusCode, Failure> {
    use oauth_tokens::Column;

    let row = oauth_tokens::Model { user_id, provider, access_token, refresh_token };
    let mut replace = OnConflict::columns([Column::UserId, Column::Provider]);
    replace.update_columns([Column::AccessToken, Column::RefreshToken]);
    OauthTokens::insert(oauth_tokens::ActiveModel::from(row))
        .on_conflict(replace)
        .exec_without_returning(&db)
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn read_tokens(
    State(db): State<Checked>,
    Path(id): Path<(i32, String)>,
) -> Result<Json<Tokens>, Failure> {
    // An unreadable token is as good as none: the caller asks the user to sign in again.
    let row = OauthTokens::find_by_id(id).one(&db).await.or_absent()?.ok_or(NOT_FOUND)?;
    Ok(Json(Tokens { access_token: row.access_token, refresh_token: row.refresh_token }))
}
