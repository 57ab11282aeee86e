use dbcrypt::StatementError;

use super::*;

database_tests!(also(galera, oracle_mysql, postgres13);
    damaged_rows_refuse_a_start_and_are_put_back,
    older_rows_bring_no_key_back,
    a_restore_under_a_running_instance_loses_nothing,
);

const EDITS: [&str; 8] = [
    "UPDATE dbcrypt_managed_keys SET wrapped = 'AAAA'",
    "UPDATE dbcrypt_managed_keys SET key_number = 9",
    "UPDATE dbcrypt_managed_keys SET generation = 9",
    "UPDATE dbcrypt_managed_keys SET writes_since = 1",
    "UPDATE dbcrypt_managed_keys SET writes_since = NULL",
    "UPDATE dbcrypt_managed_keys SET also_reads = 'abcdef0'",
    "DELETE FROM dbcrypt_managed_keys",
    "DROP TABLE dbcrypt_managed_keys",
];

async fn save(db: &TestDb, table: &str) {
    let copy = format!("CREATE TABLE saved_{table} AS SELECT * FROM {table}");
    db.sql(&db.pick(copy.clone(), copy, format!("CREATE TABLE saved_{table} LIKE {table}; INSERT INTO saved_{table} SELECT * FROM {table}"))).await;
}

async fn restore(db: &TestDb, tables: &[&str]) {
    let transaction = db.plain().begin().await.unwrap();
    for table in tables {
        let statements =
            format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM saved_{table}");
        transaction.execute_unprepared(&statements).await.unwrap();
    }
    transaction.commit().await.unwrap();
}

async fn is_stored_as(db: &TestDb, rows: &[String]) -> bool {
    db.try_sql("SELECT 1 FROM dbcrypt_managed_keys").await.is_ok() && stored(db).await == rows
}

async fn damaged_rows_refuse_a_start_and_are_put_back(db: TestDb) {
    let root = key();
    let running = started(&db, init(root.clone())).await;
    let rows = stored(&db).await;
    for edit in EDITS {
        db.sql(edit).await;
        eventually(async || is_stored_as(&db, &rows).await).await;
    }
    db.drop_state().await;
    eventually(async || is_stored_as(&db, &rows).await && write(&running, 4).await.is_ok()).await;
    db.sql("DELETE FROM dbcrypt_managed_keys").await;
    running.close().await;
    assert_eq!(stored(&db).await, rows);

    save(&db, "dbcrypt_managed_keys").await;
    for edit in EDITS {
        restore(&db, &["dbcrypt_managed_keys"]).await;
        db.sql(edit).await;
        let error =
            assert_fails(init(root.clone()).open_scope_from_env(&db).await, &[]).to_string();
        assert!(error.contains("altered") || error.contains("No key was made"), "{edit}: {error}");
        assert!(generate(root.clone()).run(&db).await.is_err(), "{edit}");
        assert!(
            PurgeUnreadable::new("test").root_key(root.clone()).run(&db).await.is_err(),
            "{edit}"
        );
        assert_eq!((db.count("dbcrypt_keys").await, db.count("user_links").await), (1, 4));
    }
}

async fn older_rows_bring_no_key_back(db: TestDb) {
    let root = key();
    let running = started(&db, init(root.clone())).await;
    save(&db, "dbcrypt_managed_keys").await;
    generate(root.clone()).run(&db).await.unwrap();
    let (new, rows) = (write_key(&db, root.clone()).await, stored(&db).await);
    eventually(async || db.value("SELECT held_keys FROM dbcrypt_instances").await.len() == 7).await;
    restore(&db, &["dbcrypt_managed_keys"]).await;
    eventually(async || stored(&db).await == rows && write(&running, 4).await.is_ok()).await;
    db.assert_under("user_links", TOKEN, &new).await;
    assert_eq!(db.count("dbcrypt_audit WHERE operation = 'put-back'").await, 1);
    running.close().await;

    db.sql("UPDATE dbcrypt_keys SET retired_at = NULL, closed_by = NULL").await;
    assert_fails(init(root.clone()).open_scope_from_env(&db).await, &["which the database needs"]);
    restore(&db, &["dbcrypt_managed_keys"]).await;
    assert_fails(
        init(root).open_scope_from_env(&db).await,
        &["lacks key", new.checksum().as_str()],
    );
}

async fn a_restore_under_a_running_instance_loses_nothing(db: TestDb) {
    let (root, tables) = (key(), ["dbcrypt_managed_keys", "dbcrypt_keys", "user_links"]);
    let running = started(&db, init(root.clone())).await;
    for table in tables {
        save(&db, table).await;
    }
    let ignored = tables.map(|table| format!("saved_{table}.*"));
    ignored.iter().fold(generate(root.clone()), RotateKeys::ignore).run(&db).await.unwrap();
    write(&running, 4).await.unwrap();
    let late = db.value("SELECT oauth_access_token FROM user_links WHERE id = 4").await;
    eventually(async || db.value("SELECT held_keys FROM dbcrypt_instances").await.len() == 7).await;

    // The instance has written one row before it notices.
    restore(&db, &tables).await;
    db.sql(&format!("INSERT INTO user_links VALUES (4, 'github', '{late}', NULL)")).await;
    eventually(async || stored(&db).await.len() == 2).await;
    assert_refused(write(&running, 5).await, StatementError::KeyNotStored);
    running.close().await;
    let restarted = instance(&db, init(root.clone())).await;
    assert_reads(&restarted, 4).await;
    ignored.iter().fold(generate(root.clone()), RotateKeys::ignore).run(&db).await.unwrap();
    assert_reads(&restarted, 4).await;
    db.assert_under("user_links", TOKEN, &write_key(&db, root).await).await;
}
