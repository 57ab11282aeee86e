use std::sync::{Arc, Mutex};

use dbcrypt::search::Search;
use dbcrypt::{DecryptedJson, Init, IntoDecryptedJson, KeyScope};
use futures_util::TryStreamExt;

use crate::prelude::*;

database_tests!(every_path_is_recorded, a_join_names_each_tables_own_row, each_scope_has_its_own);

tokio::task_local! {
    static READER: &'static str;
}

#[derive(Clone, Default)]
struct Record(Arc<Mutex<Vec<String>>>);

impl Record {
    fn init(&self) -> Init {
        let record = self.clone();
        Init::new().on_read(move |read| {
            let reader = READER.try_with(|name| *name).unwrap_or("nobody");
            let line = format!("{reader} {} {}", read.column, read.row.unwrap_or("?"));
            record.0.lock().unwrap().push(line);
        })
    }

    /// What a query adds when Ada runs it.
    async fn of<T>(&self, query: impl Future<Output = Result<T, DbErr>>) -> Vec<String> {
        READER.scope("ada", query).await.unwrap();
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

#[dbcrypt::partial]
#[derive(Debug, DerivePartialModel)]
#[sea_orm(entity = "link::Entity")]
#[allow(dead_code)]
struct Token {
    id: i32,
    #[encrypted]
    oauth_access_token: String,
}

async fn every_path_is_recorded(db: TestDb) {
    db.with_links(4).await;
    let (record, checked) = (Record::default(), db.db());
    record.init().run(&db, db.keys()).await.unwrap();
    let both = record.of(link::Entity::find_by_id(1).one(checked)).await;
    assert_eq!(
        both,
        ["ada user_links.oauth_access_token id=1", "ada user_links.oauth_refresh_token id=1"]
    );

    // Its refresh token is NULL.
    let (fourth, expected) =
        (|| link::Entity::find_by_id(4), ["ada user_links.oauth_access_token id=4"]);
    let streamed = async { fourth().stream(checked).await?.try_collect::<Vec<_>>().await };
    assert_eq!(record.of(streamed).await, expected);
    assert_eq!(record.of(fourth().into_partial_model::<Token>().one(checked)).await, expected);
    assert_eq!(record.of(fourth().into_decrypted_json().one(checked)).await, expected);
    let json = fourth().into_model::<DecryptedJson<link::Entity>>();
    assert_eq!(record.of(json.one(checked)).await, expected);
    let token = || fourth().select_only().column(link::Column::OauthAccessToken);
    let with_key =
        token().column(link::Column::Id).into_tuple::<(link::decrypted::OauthAccessToken, i32)>();
    assert_eq!(record.of(with_key.one(checked)).await, expected);
    let alone = token().into_tuple::<link::decrypted::OauthAccessToken>();
    assert_eq!(record.of(alone.one(checked)).await, ["ada user_links.oauth_access_token ?"]);

    // A search also decrypts the rows that it rejects.
    let search = link::Entity::find().search().contains(link::Column::OauthAccessToken, "nowhere");
    let rejected = (1..=4).map(|id| format!("ada user_links.oauth_access_token id={id}"));
    assert_eq!(record.of(search.all(checked)).await, Vec::from_iter(rejected));

    assert!(record.of(fourth().into_json().one(checked)).await.is_empty());
    dbcrypt::reload(ring(&[&key(), &db.key])).await.unwrap();
    assert_eq!(record.of(fourth().one(checked)).await, expected);
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 1").await;
    assert!(link::Entity::find_by_id(1).one(checked).await.is_err());
    assert!(record.0.lock().unwrap().is_empty());
}

async fn a_join_names_each_tables_own_row(db: TestDb) {
    db.create(user::Entity).await;
    db.create(session::Entity).await;
    db.init(&[&db.key]).await;
    let user_id = user::new("a@example.com").insert(db.db()).await.unwrap().id;
    let session = session::Model { id: 7, user_id, token: String::from("t").into(), hint: None };
    session.into_active_model().insert(db.db()).await.unwrap();
    let record = Record::default();
    record.init().run(&db, db.keys()).await.unwrap();
    let joined = session::Entity::find().find_also_related(user::Entity).all(db.db());
    assert_eq!(record.of(joined).await, ["ada sessions.token id=7", "ada users.email id=1"]);
}

async fn each_scope_has_its_own(db: TestDb) {
    with_keys(db.keys(), db.with_links(4)).await;
    let record = Record::default();
    let recorded = record.init().open_scope(&db, db.keys()).await.unwrap();
    let other = KeyScope::open(&db, db.keys()).await.unwrap();
    for (scope, reads) in [(recorded, 1), (other, 0)] {
        let read = scope.run(async { link::Entity::find_by_id(4).one(db.db()).await });
        assert_eq!(record.of(read).await.len(), reads);
        scope.close().await;
    }
}
