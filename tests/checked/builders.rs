//! The statements of SeaORM's builders that no hook sees whole.

use dbcrypt::StatementError::*;
use sea_orm::sea_query::{OnConflict, Query};
use sea_orm::{ExprTrait, QueryTrait};

use super::{seeded_tables, stored};
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    plaintext_is_not_stored,
    ciphertext_is_not_sorted_or_compared,
    a_default_is_not_stored,
    a_column_without_its_attribute_is_protected,
);

crate::entity!(memo, "memos", { #[encrypted] pub body: Option<String> });
crate::entity!(unmarked, "unmarked", { pub body: String });

async fn plaintext_is_not_stored(db: TestDb) {
    seeded_tables(&db).await;
    let (before, column) = (stored(&db).await, link::Column::OauthAccessToken);
    let set =
        async |value: Expr| link::Entity::update_many().col_expr(column, value).exec(db.db()).await;
    let error = assert_refused(set(Expr::val("marker")).await, NotCiphertext).to_string();
    assert_has(&error, &["user_links.oauth_access_token", "save_as"]);
    assert!(!error.contains("marker"));
    assert_refused(set(Expr::col(link::Column::Provider)).await, NotCiphertext);
    assert_refused(set(Expr::col(link::Column::OauthRefreshToken)).await, Copied);
    assert_refused(
        set(link::Column::OauthRefreshToken.save_as(Expr::val("x"))).await,
        NotCiphertext,
    );
    let conflict = OnConflict::column(link::Column::Id).value(column, "marker").to_owned();
    let upsert = link::Entity::insert(link::sample(1).into_active_model()).on_conflict(conflict);
    assert_refused(upsert.exec(db.db()).await, NotCiphertext);
    assert_eq!(stored(&db).await, before);

    set(column.save_as(Expr::val("new"))).await.unwrap();
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
    let meant = link::Entity::update_many().col_expr(column, Expr::val("as it is"));
    meant.exec(db.db().plain()).await.unwrap();
    assert_eq!(db.count("user_links WHERE oauth_access_token = 'as it is'").await, 3);
}

async fn ciphertext_is_not_sorted_or_compared(db: TestDb) {
    seeded_tables(&db).await;
    let (before, email, users) = (stored(&db).await, user::Column::Email, user::Entity::find);
    let delete =
        async |filter: Expr| user::Entity::delete_many().filter(filter).exec(db.db()).await;
    assert_refused(delete(Expr::col(email).ne("a@example.test")).await, ComparedWithPlaintext);
    assert_refused(
        delete(Expr::col(email).is_not_in(["a@example.test"])).await,
        ComparedWithPlaintext,
    );
    assert_refused(delete(Expr::col(email).not_like("a%")).await, UnsupportedOperator);
    let emails = Query::select().column(email).from(user::Entity).to_owned();
    let unlinked =
        link::Entity::delete_many().filter(link::Column::Provider.not_in_subquery(emails));
    assert_refused(unlinked.exec(db.db()).await, Joined);
    assert_eq!(stored(&db).await, before);

    assert_refused(users().order_by_asc(Expr::col(email)).all(db.db()).await, UsedInExpression);
    assert!(users().cursor_by(email).first(5).all(db.db()).await.is_err());
    let distinct = users().select_only().column(email).distinct().into_query();
    assert_refused(db.db().query_all(&distinct).await, Grouped);
    assert_eq!(users().distinct().all(db.db()).await.unwrap().len(), 1);
}

async fn a_default_is_not_stored(db: TestDb) {
    db.sql("CREATE TABLE memos (id integer PRIMARY KEY, body varchar(500) DEFAULT 'none')").await;
    db.init(&[&db.key]).await;
    let add = async |id, body| {
        memo::Entity::insert(memo::ActiveModel { id: Set(id), body }).exec(db.db()).await
    };
    assert_refused(add(1, sea_orm::NotSet).await, PlaintextDefault);
    add(1, Set(None)).await.unwrap();
    db.sql("DROP TABLE memos; CREATE TABLE memos (id integer PRIMARY KEY, body text)").await;
    add(2, sea_orm::NotSet).await.unwrap();
    assert_eq!(db.rows("SELECT * FROM memos").await, ["2|NULL"]);
}

async fn a_column_without_its_attribute_is_protected(db: TestDb) {
    db.sql("CREATE TABLE unmarked (id integer PRIMARY KEY, body text)").await;
    EncryptColumns::new("test").column("unmarked.body").keys(db.keys()).run(&db).await.unwrap();
    db.init(&[&db.key]).await;
    let row = unmarked::Model { id: 1, body: "marker".into() }.into_active_model();
    assert_refused(row.insert(db.db()).await, Undeclared);
    assert_eq!(db.count("unmarked").await, 0);
}
