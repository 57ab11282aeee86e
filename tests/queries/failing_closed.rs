use dbcrypt::{Cause, OrAbsent, ReadError};
use sea_orm::QueryTrait;
use sea_orm::sea_query::Query;

use crate::prelude::*;
use crate::queries::reading::user_with_session;

database_tests!(
    bad_values_are_typed_errors,
    without_keys_nothing_is_read_or_written,
    a_bad_joined_row_is_an_error,
    filters_fail_and_send_no_plaintext,
    absence_is_opt_in,
);

async fn bad_values_are_typed_errors(db: TestDb) {
    db.with_links(1).await;
    let good = db.value("SELECT oauth_access_token FROM user_links").await;
    let flipped =
        format!("{}{}{}", &good[..40], if &good[40..41] == "A" { "B" } else { "A" }, &good[41..]);
    let neighbour = db.value("SELECT oauth_refresh_token FROM user_links").await;
    let (own, checksum) = (Some(db.key.checksum()), db.key.checksum().to_string());
    let foreign = "dbcrypt-NjMwZGNkMi0BZGVmZ2hpamtsbW5v8OQqKRMv8qnoO1Z8jexQL+h7eyeB";
    for (stored, cause, key, words) in [
        (flipped.as_str(), Cause::Tampered, own, [&*checksum, "backup"]),
        (&neighbour, Cause::Tampered, own, [&*checksum, "label"]),
        (&good[..30], Cause::Malformed, own, [&*checksum, "truncated"]),
        (foreign, Cause::UnknownKey, "630dcd2".parse().ok(), ["630dcd2", "DBCRYPT_KEYS"]),
        (
            &foreign.replace("i0B", "i0D"),
            Cause::ReservedKind(3),
            "630dcd2".parse().ok(),
            ["kind 3", "upgrade"],
        ),
        ("hunter2", Cause::NotEncrypted, None, ["plaintext", "dbcrypt encrypt"]),
        ("", Cause::NotEncrypted, None, ["plaintext", "dbcrypt encrypt"]),
    ] {
        db.bind("UPDATE user_links SET oauth_access_token = ?", [stored.into()]).await;
        let error = assert_fails(
            link::Entity::find().one(db.db()).await,
            &["user_links.oauth_access_token", words[0], words[1]],
        );
        let typed = ReadError::from_db_err(&error).unwrap();
        assert_eq!(
            (typed.cause, typed.checksum, typed.column.column.as_str()),
            (cause, key, "oauth_access_token")
        );
        assert!(!format!("{error} {error:?}").contains("hunter2"));
    }
}

async fn without_keys_nothing_is_read_or_written(db: TestDb) {
    db.with_links(1).await;
    // A spawned task is outside the test's scope, and no test installs keys for the process.
    let unscoped = db.clone();
    let task = tokio::spawn(async move {
        let db = unscoped.db();
        assert_fails(
            link::sample(2).into_active_model().insert(db).await,
            &["dbcrypt_error_no_key_installed"],
        );
        assert_fails(
            link::sample(1).into_active_model().reset_all().update(db).await,
            &["dbcrypt_error_no_key_installed"],
        );
        let error = link::Entity::find().one(db).await.or_absent().unwrap_err();
        assert_eq!(ReadError::from_db_err(&error).unwrap().cause, Cause::NoKeys);
    });
    task.await.unwrap();
    db.assert_links(1, &[&db.key]).await;
}

async fn a_bad_joined_row_is_an_error(db: TestDb) {
    user_with_session(&db).await;
    db.sql("UPDATE sessions SET token = 'plain'").await;
    let db = db.db();
    assert_fails(
        user::Entity::find().find_also_related(session::Entity).all(db).await,
        &["sessions.token"],
    );
    assert_fails(
        user::Entity::find().find_with_related(session::Entity).all(db).await,
        &["sessions.token"],
    );
    assert_fails(user::Entity::load().with(session::Entity).all(db).await, &["sessions.token"]);
}

async fn filters_fail_and_send_no_plaintext(db: TestDb) {
    db.with_links(4).await;
    let (column, secret) = (link::Column::OauthRefreshToken, "hunter2");
    let subquery = || Query::select().expr(Expr::val(secret)).to_owned();
    for filter in [
        column.eq(secret),
        column.ne(secret),
        column.is_in([secret]),
        column.is_not_in([secret]),
        column.eq_any([secret.to_owned()]),
        column.ne_all([secret.to_owned()]),
        column.gt(secret),
        column.gte(secret),
        column.lt(secret),
        column.lte(secret),
        column.between(secret, secret),
        column.not_between(secret, secret),
        column.like(secret),
        column.not_like(secret),
        column.ilike(secret),
        column.not_ilike(secret),
        column.starts_with(secret),
        column.ends_with(secret),
        column.contains(secret),
        column.if_null(secret),
        column.in_subquery(subquery()),
        column.not_in_subquery(subquery()),
        column.sum(),
        column.max(),
    ] {
        let select = link::Entity::find().filter(filter.clone());
        assert!(!format!("{:?}", select.build(db.backend())).contains(secret));
        assert_fails(select.all(db.db()).await, &["dbcrypt_error_"]);
        assert_fails(
            link::Entity::delete_many().filter(filter).exec(db.db()).await,
            &["dbcrypt_error_"],
        );
    }
    for (filter, rows) in [
        (column.is_null(), 1),
        (column.eq(None::<String>), 1),
        (column.is_not_null(), 3),
        (column.ne(None::<String>), 3),
    ] {
        assert_eq!(link::Entity::find().filter(filter).count(db.db()).await.unwrap(), rows);
    }
}

async fn absence_is_opt_in(db: TestDb) {
    user_with_session(&db).await;
    db.sql("UPDATE sessions SET hint = token").await;
    let (logs, stored) = (Logs::capture(), db.value("SELECT hint FROM sessions").await);
    let session = session::Entity::find().one(db.db()).await.unwrap().unwrap();
    assert_eq!(session.hint, None);
    assert_has(&logs.text(), &["WARN", "treating a value as absent", "sessions.hint"]);
    // The value may yet be recovered, so saving the row must not erase it.
    session::ActiveModel { token: Set("new".into()), ..session.into() }
        .update(db.db())
        .await
        .unwrap();
    assert_eq!(db.value("SELECT hint FROM sessions").await, stored);

    let found = with_keys(key().into(), session::Entity::find().one(db.db())).await;
    assert!(found.is_err());
    assert_eq!(found.or_absent(), Ok(None));
    assert_has(&logs.text(), &["sessions.token"]);
    assert!(
        link::Entity::find().one(db.db()).await.or_absent().is_err(),
        "a missing table stays an error"
    );
}
