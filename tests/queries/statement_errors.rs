//! Statements that dbcrypt makes fail, and how they say why.

use dbcrypt::StatementError;
use sea_orm::ExprTrait;

use crate::prelude::*;

database_tests!(
    a_write_refuses_the_columns_own_ciphertext,
    the_ciphertext_of_a_retired_key_is_refused,
    ordering_and_computing_fail,
    a_failed_statement_names_its_cause,
    user_data_is_no_cause,
);

crate::entity!(dossier, "dossiers", { #[encrypted] pub scan: Vec<u8>, #[encrypted] pub facts: Json });

async fn a_write_refuses_the_columns_own_ciphertext(db: TestDb) {
    db.with_links(1).await;
    let stored = async |column| db.value(&format!("SELECT {column} FROM user_links")).await;
    let save = async |token: &String| {
        let model = link::Model { oauth_access_token: token.clone(), ..link::sample(1) };
        model.into_active_model().reset_all().update(db.db()).await
    };
    let own = stored("oauth_access_token").await;
    assert_refused(save(&own).await, StatementError::AlreadyEncrypted);
    let dump = link::Entity::find().into_json().one(db.db()).await.unwrap().unwrap();
    let seed = link::ActiveModel::from_json(dump).unwrap();
    assert_refused(seed.update(db.db()).await, StatementError::AlreadyEncrypted);
    db.promote().await;
    assert_refused(save(&own).await, StatementError::AlreadyEncrypted);
    assert_eq!(stored("oauth_access_token").await, own);

    assert_refused(
        save(&stored("oauth_refresh_token").await).await,
        StatementError::AlreadyEncrypted,
    );
    let of_no_key_here = frozen("cards.number");
    for lookalike in [of_no_key_here, own[..40].into(), "dbcrypt-".into()] {
        assert_eq!(save(&lookalike).await.unwrap().oauth_access_token, lookalike);
    }

    db.create(dossier::Entity).await;
    let model = dossier::Model { id: 1, scan: vec![0xff], facts: 1.into() };
    model.clone().into_active_model().insert(db.db()).await.unwrap();
    let (_, scan, facts): (i32, Vec<u8>, String) =
        dossier::Entity::find().into_tuple().one(db.db()).await.unwrap().unwrap();
    for twice in
        [dossier::Model { scan, ..model.clone() }, dossier::Model { facts: facts.into(), ..model }]
    {
        let update = twice.into_active_model().reset_all().update(db.db()).await;
        assert_refused(update, StatementError::AlreadyEncrypted);
    }
}

async fn ordering_and_computing_fail(db: TestDb) {
    db.with_links(5).await;
    let (column, find) = (link::Column::OauthAccessToken, link::Entity::find);
    for select in [
        find().order_by_asc(column),
        find().group_by(column),
        find().filter(column.into_expr().ne("x")),
        find().filter(Expr::col(column.as_column_ref()).gt("x")),
    ] {
        assert_refused(select.clone().all(db.plain()).await, StatementError::UsedInExpression);
        assert_refused(select.all(db.db()).await, StatementError::UsedInExpression);
    }
    let delete = link::Entity::delete_many().filter(column.into_expr().ne("x"));
    assert_refused(delete.exec(db.db()).await, StatementError::UsedInExpression);
    db.assert_links(5, &[&db.key]).await;

    let selected = find().select_only().column(column).order_by_asc(link::Column::Id);
    let token: link::decrypted::OauthAccessToken =
        selected.into_tuple().one(db.db()).await.unwrap().unwrap();
    assert_eq!(*token, link::sample(1).oauth_access_token);
}

async fn a_failed_statement_names_its_cause(db: TestDb) {
    db.with_links(1).await;
    let add = async || link::sample(2).into_active_model().insert(db.db()).await;
    let column = link::Column::OauthAccessToken;
    let find = async |filter| link::Entity::find().filter(filter).all(db.plain()).await;
    assert_refused(find(column.eq("x")).await, StatementError::NotSearchable);
    assert_refused(find(column.like("x")).await, StatementError::UnsupportedOperator);

    dbcrypt::shutdown().await;
    db.sql("UPDATE dbcrypt_keys SET closed_by = 'a rotation'").await;
    let error = assert_refused(add().await, StatementError::KeyBeingRetired);
    assert_has(
        &format!("{error:?}"),
        &["dbcrypt_error_write_key_being_retired", "a rotation is retiring"],
    );
    assert_has(&format!("{:?}", StatementError::KeyBeingRetired), &["new key first"]);
    db.sql("UPDATE dbcrypt_keys SET closed_by = NULL").await;

    GuardColumns::new("test").run(&db).await.unwrap();
    let bare = link::Entity::update_many().col_expr(column, Expr::val("x"));
    assert_refused(bare.exec(db.plain()).await, StatementError::Guarded);
    add().await.unwrap();
    assert_eq!(StatementError::from_db_err(&add().await.unwrap_err()), None);
}

async fn the_ciphertext_of_a_retired_key_is_refused(db: TestDb) {
    db.with_links(1).await;
    let cached = db.value("SELECT oauth_access_token FROM user_links").await;
    let (new, _) = db.rotate().await;
    let model =
        || link::ActiveModel { oauth_access_token: Set(cached.clone()), ..link::sample(1).into() };
    assert_refused(model().update(db.db()).await, StatementError::AlreadyEncrypted);
    db.assert_links(1, &[&new]).await;
    dbcrypt::Init::new().allow("ciphertext-values").run(&db, new.into()).await.unwrap();
    assert_eq!(model().update(db.db()).await.unwrap().oauth_access_token, cached);
}

async fn user_data_is_no_cause(db: TestDb) {
    db.sql("CREATE TABLE names (name varchar(100) PRIMARY KEY, age integer)").await;
    for text in ["dbcrypt_error_write_key_retired", "dbcrypt guard: x"] {
        let add = format!("INSERT INTO names VALUES ('{text}', 1)");
        db.sql(&add).await;
        let twice = db.try_sql(&add).await;
        let as_number = db.try_sql(&format!("UPDATE names SET age = '{text}'")).await;
        for error in
            [twice.unwrap_err(), DbErr::Custom(text.into())].into_iter().chain(as_number.err())
        {
            assert_eq!(StatementError::from_db_err(&error), None, "{error}");
        }
    }
}
