use std::time::Duration;

use sea_orm::{ConnectOptions, Database};

use crate::operations::rotation::SNAPSHOT;
use crate::prelude::*;

database_tests!(
    it_is_all_or_nothing,
    it_refuses_while_an_application_runs,
    it_checks_both_keys_first,
    a_locked_file_is_refused: sqlite,
    a_non_transactional_table_is_refused: mysql,
);

fn atomic() -> RotateKeys {
    RotateKeys::new("test").atomic().batch_size(8)
}

async fn it_is_all_or_nothing(db: TestDb) {
    with_keys(db.keys(), db.with_links(50)).await;
    let (new, good) =
        (key(), db.value("SELECT oauth_access_token FROM user_links WHERE id = 49").await);
    let rotate = atomic().keys(ring(&[&new, &db.key]));
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 49").await;
    let before = db.rows(SNAPSHOT).await;
    let report = incomplete(rotate.run(&db).await);
    assert_eq!((report.changed(), report.faults[0].row.as_str()), (0, "id=49"));
    assert_eq!(
        (db.rows(SNAPSHOT).await, db.count("dbcrypt_keys WHERE closed_by IS NULL").await),
        (before, 1)
    );

    db.bind("UPDATE user_links SET oauth_access_token = ? WHERE id = 49", [good.into()]).await;
    let report = rotate.run(&db).await.unwrap();
    assert_eq!((report.changed(), report.verified()), (link::values(50), link::values(50)));
    assert_has(&report.to_string(), &["set DBCRYPT_KEYS to key", new.checksum().as_str()]);
    db.assert_links(50, &[&new]).await;
}

async fn it_refuses_while_an_application_runs(db: TestDb) {
    db.with_links(1).await;
    let keys = ring(&[&key(), &db.key]);
    dbcrypt::Init::new()
        .lease(Duration::from_secs(2))
        .name("web-1")
        .run(&db, keys.clone())
        .await
        .unwrap();
    assert_fails(with_keys(keys, atomic().run(&db)).await, &["web-1 is running"]);
    // The process that runs the migration is not in its own way.
    atomic().run(&db).await.unwrap();
}

async fn it_checks_both_keys_first(db: TestDb) {
    with_keys(db.keys(), db.with_links(1)).await;
    assert_fails(
        atomic().keys(ring(&[&key(), &key()])).run(&db).await,
        &["still needs", db.key.checksum().as_str()],
    );
    let new = key();
    atomic().keys(ring(&[&new, &db.key])).run(&db).await.unwrap();
    assert_fails(atomic().keys(ring(&[&db.key, &new])).run(&db).await, &["retired"]);
    db.assert_links(1, &[&new]).await;
}

async fn a_locked_file_is_refused(db: TestDb) {
    with_keys(db.keys(), db.with_links(1)).await;
    let mut options = ConnectOptions::new(&db.url);
    let impatient = Database::connect(
        options.map_sqlx_sqlite_opts(|o| o.busy_timeout(Duration::from_millis(20))).to_owned(),
    )
    .await
    .unwrap();
    let holder = db.begin().await.unwrap();
    holder.execute_unprepared("UPDATE user_links SET provider = 'x'").await.unwrap();
    let keys = ring(&[&key(), &db.key]);
    assert_fails(atomic().keys(keys.clone()).run(&impatient).await, &["file is locked"]);

    // Online, the same lock is retried.
    let release = async {
        tokio::time::sleep(Duration::from_millis(300)).await;
        holder.rollback().await.unwrap();
    };
    let online = RotateKeys::new("test").keys(keys);
    tokio::join!(online.run(&impatient), release).0.unwrap();
}

async fn a_non_transactional_table_is_refused(db: TestDb) {
    with_keys(db.keys(), db.with_links(1)).await;
    db.sql("ALTER TABLE user_links ENGINE = MyISAM").await;
    assert_fails(
        atomic().keys(ring(&[&key(), &db.key])).run(&db).await,
        &["user_links is not transactional", "InnoDB"],
    );
    db.assert_links(1, &[&db.key]).await;
}
