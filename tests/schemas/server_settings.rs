//! Servers whose defaults are not the usual ones.

use sea_orm::{ConnectOptions, Database};

use crate::prelude::*;

database_tests!(also(oracle_mysql, statement_log); every_operation_works_under_each_setting, a_collation_of_the_applications_own_is_no_obstacle: sqlite);

async fn every_operation_works_under_each_setting(db: TestDb) {
    let settings: &[&str] = db.pick(
        &[
            "PRAGMA reverse_unordered_selects = ON",
            "PRAGMA recursive_triggers = ON; PRAGMA case_sensitive_like = ON",
        ],
        &[
            "SET standard_conforming_strings = off; SET bytea_output = escape",
            "SET default_transaction_isolation = serializable",
        ],
        &[
            "SET sql_mode = 'ANSI,STRICT_ALL_TABLES'",
            "SET sql_mode = 'STRICT_ALL_TABLES' /*M! , sql_mode = 'EMPTY_STRING_IS_NULL,STRICT_ALL_TABLES' */",
            "SET sql_mode = 'NO_BACKSLASH_ESCAPES', sql_quote_show_create = 0",
            "SET sql_safe_updates = 1",
            "SET sql_select_limit = 1",
            "SET autocommit = 0",
        ],
    );
    for setting in settings {
        let pool = db.connect_with(setting).await;
        with_keys(db.keys(), life_cycle(&db, &pool)).await;
        pool.close().await.unwrap();
        db.sql("DROP TABLE users; DROP TABLE odd").await;
        db.drop_state().await;
    }
}

/// Starts, writes and runs each operation on `pool`, and checks the results on `db`.
pub async fn life_cycle(db: &TestDb, pool: &DatabaseConnection) {
    db.create(user::Entity).await;
    db.sql("CREATE TABLE odd (a varchar(9), b integer, secret varchar(20), other text, PRIMARY KEY (a, b))").await;
    db.bind("INSERT INTO odd VALUES ('', 1, '', NULL), ('k', 2, ?, 'x')", [r"it's \ odd".into()])
        .await;
    let before = db.rows("SELECT a, b, secret FROM odd ORDER BY b").await;
    let insert = async |email: &str| {
        let transaction = pool.begin().await.unwrap();
        let inserted = user::new(email).insert(&transaction).await;
        transaction.commit().await.unwrap();
        inserted
    };

    dbcrypt::init(pool, db.keys()).await.unwrap();
    assert_eq!(db.count("dbcrypt_instances").await, 1);
    insert("a@example.com").await.unwrap();
    EncryptColumns::new("test")
        .column("odd.secret")
        .column("odd.other")
        .alter_columns()
        .batch_size(1)
        .run(pool)
        .await
        .unwrap();
    GuardColumns::new("test").run(pool).await.unwrap();
    let new = key();
    dbcrypt::init(pool, ring(&[&new, &db.key])).await.unwrap();
    assert!(insert("a@example.com").await.is_err(), "a duplicate got in");
    assert_eq!(RotateKeys::new("test").run(pool).await.unwrap().retired, [db.key.checksum()]);
    db.assert_under("odd", "secret", &new).await;
    assert_eq!(Verify::new().run(pool).await.unwrap().verified(), 4);
    assert!(Status::new().run(pool).await.unwrap().columns.iter().all(|column| column.guarded));
    DecryptColumns::new("test").column("odd.secret").run(pool).await.unwrap();
    assert_eq!(db.rows("SELECT a, b, secret FROM odd ORDER BY b").await, before);
    PurgeUnreadable::new("test").all().run(pool).await.unwrap();
    assert_eq!((db.count("users").await, db.count("odd WHERE other IS NULL").await), (0, 2));
    assert_eq!(db.value("SELECT outcome FROM dbcrypt_audit ORDER BY id DESC").await, "done");
}

async fn a_collation_of_the_applications_own_is_no_obstacle(db: TestDb) {
    let mut options = ConnectOptions::new(&db.url);
    options.map_sqlx_sqlite_opts(|options| options.collation("natural_sort", |a, b| a.cmp(b)));
    let application = Database::connect(options).await.unwrap();
    let schema = "CREATE TABLE files (id integer PRIMARY KEY, name text COLLATE natural_sort, secret text COLLATE natural_sort);
        CREATE INDEX by_name ON files (name); INSERT INTO files VALUES (1, 'n', 'a'), (2, 'm', 'b')";
    application.execute_unprepared(schema).await.unwrap();
    EncryptColumns::new("test").column("files.secret").on_progress(|_| {}).run(&db).await.unwrap();
    GuardColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rotate().await.1.verified(), 2);
    assert_eq!(Status::new().run(&db).await.unwrap().columns[0].current, 2);
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.rows("SELECT secret FROM files ORDER BY id").await, ["a", "b"]);
}
