//! Transactions that have only read so far, and may yet store what they have seen.

use sea_orm::{Database, DatabaseTransaction, Statement};

use super::proving::{assert_kept, pause, prepare};
use crate::prelude::*;

database_tests!(also(oracle_mysql, postgres13);
    a_reader_is_awaited: postgres | mysql,
    an_ordinary_role_awaits_a_reader: postgres | mysql,
    a_reader_of_a_copy_is_awaited: postgres | mysql,
    a_bare_snapshot_is_awaited: postgres | mysql,
    a_reader_from_another_database_is_awaited: mysql,
    a_reader_that_stays_postpones_the_retirement: postgres | mysql,
    a_table_that_is_being_created_is_awaited: postgres | mysql,
    a_reader_that_writes_to_another_file_is_awaited: sqlite,
);

async fn read(transaction: &DatabaseTransaction, query: &str) -> String {
    let row = transaction
        .query_one_raw(Statement::from_string(transaction.get_database_backend(), query));
    row.await.unwrap().unwrap().try_get_by_index(0).unwrap()
}

const READ: &str = "SELECT oauth_access_token FROM user_links WHERE id = 1";

/// Stores `value` in `table`, once `new` has rotated the rows and the proof has had time to end.
async fn store_late(
    db: &TestDb,
    new: &dbcrypt::Key,
    transaction: DatabaseTransaction,
    table: &str,
    value: &str,
) {
    eventually(async || db.count_under("user_links", "oauth_access_token", new).await == 3).await;
    pause().await;
    transaction
        .execute_unprepared(&format!("INSERT INTO {table} VALUES (1, '{value}')"))
        .await
        .unwrap();
    transaction.commit().await.unwrap();
}

async fn a_reader_is_awaited(db: TestDb) {
    let ((new, rotate), reader) = (prepare(&db).await, db.begin().await.unwrap());
    let old = read(&reader, READ).await;
    let (outcome, ()) =
        tokio::join!(rotate.run(&db), store_late(&db, &new, reader, "zz_copy", &old));
    assert_kept(outcome, &["zz_copy.token holds"]);
}

async fn an_ordinary_role_awaits_a_reader(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    // Other tests' entities name tables in databases that this role may not see.
    db.sql("DELETE FROM dbcrypt_columns WHERE table_name <> 'user_links'").await;
    let (rotate, (role, url)) = (rotate.catalog_only(), db.role().await);
    let all =
        db.pick(String::new(), "ALL TABLES IN SCHEMA public".into(), format!("{}.*", db.name));
    db.sql(&format!("GRANT ALL ON {all} TO {role}")).await;
    let (ordinary, reader) = (Database::connect(url).await.unwrap(), db.begin().await.unwrap());
    let old = read(&reader, READ).await;
    let (outcome, ()) =
        tokio::join!(rotate.run(&ordinary), store_late(&db, &new, reader, "zz_copy", &old));
    assert_kept(outcome, &["zz_copy.token holds"]);
    db.sql("DELETE FROM zz_copy").await;
    assert_eq!(rotate.run(&ordinary).await.unwrap().safe_to_delete, [db.key.checksum()]);
}

async fn a_reader_of_a_copy_is_awaited(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    db.sql("CREATE TABLE queue AS SELECT oauth_access_token AS token FROM user_links").await;
    let reader = db.begin().await.unwrap();
    let old = read(&reader, "SELECT token FROM queue").await;
    db.sql("DELETE FROM queue").await;
    let (outcome, ()) =
        tokio::join!(rotate.run(&db), store_late(&db, &new, reader, "zz_copy", &old));
    assert_kept(outcome, &["zz_copy.token holds"]);
}

async fn a_bare_snapshot_is_awaited(db: TestDb) {
    let ((new, rotate), reader) = (prepare(&db).await, db.begin().await.unwrap());
    let snapshot = db.pick(
        "",
        "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1",
        "START TRANSACTION WITH CONSISTENT SNAPSHOT",
    );
    reader.execute_unprepared(snapshot).await.unwrap();
    let copy = async {
        eventually(async || db.count_under("user_links", "oauth_access_token", &new).await == 3)
            .await;
        pause().await;
        let old = read(&reader, READ).await;
        store_late(&db, &new, reader, "zz_copy", &old).await;
    };
    assert_kept(tokio::join!(rotate.run(&db), copy).0, &["zz_copy.token holds"]);
}

async fn a_reader_from_another_database_is_awaited(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    let elsewhere = Database::connect(db.url.replace(&db.name, "mysql")).await.unwrap();
    let (reader, copy) = (elsewhere.begin().await.unwrap(), format!("{}.zz_copy", db.name));
    let old = read(&reader, &READ.replace("user_links", &format!("{}.user_links", db.name))).await;
    let (outcome, ()) = tokio::join!(rotate.run(&db), store_late(&db, &new, reader, &copy, &old));
    assert_kept(outcome, &["zz_copy.token holds"]);
}

async fn a_reader_that_stays_postpones_the_retirement(db: TestDb) {
    let ((_, rotate), reader) = (prepare(&db).await, db.begin().await.unwrap());
    read(&reader, "SELECT concat('', count(*)) FROM zz_copy").await;
    let report = rotate.run(&db).await.unwrap();
    assert!(report.postponed && report.retired.is_empty(), "{report}");
    let report = rotate.allow("open-readers").run(&db).await.unwrap();
    assert!(report.retired == [db.key.checksum()] && report.safe_to_delete.is_empty(), "{report}");
}

/// The statement reads no table, so it holds no lock that could be asked for.
async fn a_table_that_is_being_created_is_awaited(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    let (old, slow) = (db.value(READ).await, db.pick("", "pg_sleep(4)::text", "SLEEP(4)"));
    let create = format!("CREATE TABLE late AS SELECT '{old}' AS token, {slow} AS slow");
    let later = async {
        pause().await;
        rotate.run(&db).await
    };
    assert_kept(tokio::join!(later, db.sql(&create)).0, &["late.token holds"]);
}

async fn a_reader_that_writes_to_another_file_is_awaited(db: TestDb) {
    db.sql("PRAGMA journal_mode = WAL").await;
    let (new, rotate) = prepare(&db).await;
    let attach = format!("ATTACH '{}/cold.sqlite' AS cold", db.name);
    let (both, application) = (db.connect_with(&attach).await, db.connect_with(&attach).await);
    both.execute_unprepared("CREATE TABLE cold.copy (id integer, token text)").await.unwrap();
    let reader = application.begin().await.unwrap();
    let old = read(&reader, READ).await;
    let (outcome, ()) =
        tokio::join!(rotate.run(&both), store_late(&db, &new, reader, "cold.copy", &old));
    assert_kept(outcome, &["cold.copy.token holds"]);
}
