//! What keeps a key, and the words "safe to delete" back.

use std::sync::Mutex;
use std::time::Duration;

use dbcrypt::Init;

use crate::prelude::*;

database_tests!(also(oracle_mysql);
    a_transaction_that_ends_under_its_savepoint_is_tried_again: mysql,
    an_open_copy_is_awaited_and_found,
    an_open_delete_hides_nothing,
    the_wait_for_a_writer_ends: postgres | mysql,
    a_whole_schema_can_be_ignored: postgres,
    a_waiting_insert_is_awaited: mysql,
    a_row_that_moves_during_the_scan_is_found: postgres | mysql,
    a_table_renamed_during_the_scan_is_found: postgres,
    a_table_that_is_gone_before_its_count_keeps_the_key: postgres,
    a_replaced_lease_runs_out,
    a_value_encrypted_twice_keeps_its_key_until_repaired,
    nothing_is_safe_before_the_caller_commits,
    status_searches_before_it_says_safe,
    a_view_is_searched,
    tenants_that_share_a_key_rotate_in_turn: postgres,
    a_text_value_is_found_in_hex,
    a_value_is_found_in_a_column_of_numbers: sqlite,
    a_foreign_table_is_not_proven: postgres,
    a_half_detached_partition_is_searched: postgres,
    the_scan_ignores_session_settings: postgres,
    a_second_set_of_state_tables_is_refused: postgres,
    an_unknown_server_needs_an_explicit_retirement: postgres,
    a_third_key_holds_back_the_retirement,
);

const SAFE: &str = "safe to delete";

pub async fn pause() {
    tokio::time::sleep(Duration::from_millis(700)).await;
}

/// A rotation by an operator, to a new key, with no application running.
pub async fn prepare(db: &TestDb) -> (dbcrypt::Key, RotateKeys) {
    with_keys(db.keys(), db.with_links(3)).await;
    db.sql("CREATE TABLE zz_copy (id integer PRIMARY KEY, token text)").await;
    let new = key();
    (new.clone(), RotateKeys::new("test").keys(ring(&[&new, &db.key])))
}

const COPY: &str = "INSERT INTO zz_copy SELECT id, oauth_access_token FROM user_links";

#[track_caller]
pub fn assert_kept(outcome: Result<Report, migration::Error>, parts: &[&str]) {
    let report = incomplete(outcome);
    assert_has(&report.to_string(), parts);
    assert!(report.retired.is_empty() && !report.to_string().contains(SAFE));
}

async fn an_open_copy_is_awaited_and_found(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    let old = db.value("SELECT oauth_access_token FROM user_links").await;
    let transaction = db.begin().await.unwrap();
    transaction
        .execute_unprepared(&format!("INSERT INTO zz_copy VALUES (1, '{old}')"))
        .await
        .unwrap();
    let commit = async {
        pause().await;
        transaction.commit().await.unwrap();
    };
    assert_kept(tokio::join!(rotate.run(&db), commit).0, &["zz_copy.token holds values"]);
}

async fn an_open_delete_hides_nothing(db: TestDb) {
    let (new, _) = prepare(&db).await;
    let transaction = db.begin().await.unwrap();
    transaction.execute_unprepared("DELETE FROM user_links").await.unwrap();
    let undo = async {
        pause().await;
        transaction.rollback().await.unwrap();
    };
    let retire = RetireKey::new(db.key.checksum()).keys(new.into());
    assert_kept(tokio::join!(retire.run(&db), undo).0, &["in 3 rows"]);
}

async fn a_waiting_insert_is_awaited(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    let old = db.value("SELECT oauth_access_token FROM user_links").await;
    let gap = db.begin().await.unwrap();
    gap.execute_unprepared("SELECT * FROM user_links WHERE id = 100 FOR UPDATE").await.unwrap();
    let insert = format!("INSERT INTO user_links VALUES (9, 'late', '{old}', NULL)");
    let release = async {
        pause().await;
        pause().await;
        gap.commit().await.unwrap();
    };
    let later = async {
        pause().await;
        rotate.run(&db).await
    };
    assert_has(&tokio::join!(db.sql(&insert), release, later).2.unwrap().to_string(), &[SAFE]);
    db.assert_under("user_links", "oauth_access_token", &new).await;
}

/// Runs `sql` to its end when the scan first reaches `table`.
fn when_scanning(db: &TestDb, rotate: RotateKeys, table: &'static str, sql: &str) -> RotateKeys {
    let (db, pending) = (db.clone(), Mutex::new(Some(sql.to_owned())));
    rotate.on_progress(move |progress| {
        let is_due = progress.phase == Phase::Scanning && db.is_about(table, progress.subject);
        if let Some(sql) = pending.lock().unwrap().take_if(|_| is_due) {
            tokio::task::block_in_place(|| {
                tokio::runtime::Handle::current().block_on(db.sql(&sql))
            });
        }
    })
}

async fn a_row_that_moves_during_the_scan_is_found(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(&format!("CREATE TABLE aa_copy (id integer PRIMARY KEY, token text); {COPY}")).await;
    let back = "INSERT INTO aa_copy SELECT * FROM zz_copy; DELETE FROM zz_copy";
    assert_kept(
        when_scanning(&db, rotate, "user_links", back).run(&db).await,
        &["zz_copy.token holds"],
    );
    assert_eq!(db.count("aa_copy").await, 3);
}

async fn a_table_renamed_during_the_scan_is_found(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(COPY).await;
    let swap = "ALTER TABLE zz_copy RENAME TO aa_copy; CREATE TABLE zz_copy (LIKE aa_copy)";
    assert_kept(
        when_scanning(&db, rotate, "user_links", swap).run(&db).await,
        &["aa_copy.token holds"],
    );
}

async fn a_table_that_is_gone_before_its_count_keeps_the_key(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    let rename = "ALTER TABLE user_links RENAME TO moved";
    assert_fails(
        when_scanning(&db, rotate.clone(), "user_links", rename).run(&db).await,
        &["user_links"],
    );
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);
    db.sql("ALTER TABLE moved RENAME TO user_links").await;
    assert_eq!(rotate.run(&db).await.unwrap().retired, [db.key.checksum()]);
    db.assert_under("user_links", "oauth_access_token", &new).await;
}

async fn a_replaced_lease_runs_out(db: TestDb) {
    db.create(link::Entity).await;
    Init::new().lease(Duration::from_secs(4)).run(&db, db.keys()).await.unwrap();
    let late = link::Entity::insert(link::sample(1).into_active_model());
    let new = key();
    dbcrypt::reload(ring(&[&new, &db.key])).await.unwrap();
    assert_eq!(db.count("dbcrypt_instances").await, 2);
    assert_eq!(Status::new().run(&db).await.unwrap().instances.len(), 1);
    let arrive = async {
        pause().await;
        late.exec_without_returning(db.db()).await.unwrap();
    };
    let rotate = RotateKeys::new("test");
    assert_eq!(
        tokio::join!(rotate.run(&db), arrive).0.unwrap().safe_to_delete,
        [db.key.checksum()]
    );
    db.assert_links(1, &[&new]).await;
}

async fn a_value_encrypted_twice_keeps_its_key_until_repaired(db: TestDb) {
    db.with_links(3).await;
    for _ in 0..2 {
        let stored = db.value("SELECT oauth_access_token FROM user_links WHERE id = 2").await;
        let twice = crate::by_the_format::seal(&db.key, "user_links.oauth_access_token", &stored);
        db.bind("UPDATE user_links SET oauth_access_token = ? WHERE id = 2", [twice.into()]).await;
    }
    let new = db.promote().await;
    let words = ["user_links.oauth_access_token at id=2", "encrypted twice", "--repair"];
    assert_kept(RotateKeys::new("test").dry_run().run(&db).await, &words);
    assert_kept(RotateKeys::new("test").run(&db).await, &words);
    assert_kept(RetireKey::new(db.key.checksum()).run(&db).await, &words);
    dbcrypt::shutdown().await;
    // Outside the test's scope no key is installed.
    let keyless = db.clone();
    let keyless =
        tokio::spawn(async move { RetireKey::new(keyless.key.checksum()).run(&keyless).await });
    assert_kept(keyless.await.unwrap(), &["--allow no-keys"]);

    assert_has(&RotateKeys::new("test").repair().run(&db).await.unwrap().to_string(), &[SAFE]);
    db.assert_links(3, &[&new]).await;
}

async fn verdict_of_old_key(db: &TestDb) -> KeyVerdict {
    let status = Status::new().run(db).await.unwrap();
    status.keys.iter().find(|key| key.checksum == db.key.checksum()).unwrap().verdict
}

async fn nothing_is_safe_before_the_caller_commits(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    let (logs, transaction) = (Logs::capture(), db.begin().await.unwrap());
    rotate.up(&SchemaManager::new(&transaction)).await.unwrap();
    assert_has(&logs.text(), &["until this transaction has committed"]);
    assert!(!logs.text().contains(SAFE));
    transaction.commit().await.unwrap();
    assert_eq!(with_keys(new.into(), verdict_of_old_key(&db)).await, KeyVerdict::SafeToDelete);
}

async fn status_searches_before_it_says_safe(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    let old = db.value("SELECT oauth_access_token FROM user_links").await;
    rotate.run(&db).await.unwrap();
    db.init(&[&new]).await;
    assert_eq!(verdict_of_old_key(&db).await, KeyVerdict::SafeToDelete);
    db.sql(&format!("INSERT INTO zz_copy VALUES (1, '{old}')")).await;
    assert_eq!(verdict_of_old_key(&db).await, KeyVerdict::NotProven);
    assert_has(&Status::new().run(&db).await.unwrap().notes.concat(), &["zz_copy.token holds"]);
}

async fn a_text_value_is_found_in_hex(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    let spelled = db.pick(
        "hex(oauth_access_token)",
        "oauth_access_token::bytea::text",
        "hex(oauth_access_token)",
    );
    db.sql(&COPY.replace("oauth_access_token", spelled)).await;
    assert_kept(rotate.run(&db).await, &["zz_copy.token holds values"]);
}

async fn a_value_is_found_in_a_column_of_numbers(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(
        "CREATE TABLE sums (as_text integer, as_blob real); INSERT INTO sums VALUES (1, 0.5), (NULL, '');
         INSERT INTO sums SELECT oauth_access_token, CAST(oauth_access_token AS blob) FROM user_links LIMIT 1",
    )
    .await;
    assert_kept(rotate.run(&db).await, &["sums.as_text holds values", "sums.as_blob holds values"]);
    db.sql("DELETE FROM sums WHERE typeof(as_blob) = 'blob'").await;
    assert_eq!(rotate.run(&db).await.unwrap().retired, [db.key.checksum()]);
}

async fn a_view_is_searched(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(
        "ALTER TABLE user_links RENAME TO behind; CREATE VIEW user_links AS SELECT * FROM behind",
    )
    .await;
    assert_kept(
        rotate.ignore("behind.*").run(&db).await,
        &["user_links.oauth_access_token belongs to a view"],
    );
}

async fn a_foreign_table_is_not_proven(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(
        "DROP TABLE user_links; CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER far FOREIGN DATA WRAPPER nothing;
         CREATE FOREIGN TABLE user_links (id integer, oauth_access_token text, oauth_refresh_token text) SERVER far",
    )
    .await;
    let rotate = rotate.catalog_only();
    assert_kept(rotate.run(&db).await, &["belongs to a foreign table", "--ignore"]);
    assert_eq!(rotate.ignore("user_links.*").run(&db).await.unwrap().retired, [db.key.checksum()]);
}

async fn a_half_detached_partition_is_searched(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(&format!(
        "{COPY}; CREATE TABLE whole (LIKE zz_copy) PARTITION BY RANGE (id);
         ALTER TABLE whole ATTACH PARTITION zz_copy FOR VALUES FROM (0) TO (9);
         UPDATE pg_inherits SET inhdetachpending = true WHERE inhrelid = 'zz_copy'::regclass"
    ))
    .await;
    assert_kept(rotate.run(&db).await, &["zz_copy.token holds"]);
}

// Oracle's MySQL has no system versioning.
database_tests!(version_history_counts: mysql);

async fn version_history_counts(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql("ALTER TABLE user_links ADD SYSTEM VERSIONING").await;
    assert_kept(
        rotate.run(&db).await,
        &["version history of user_links.oauth_access_token", "DELETE HISTORY"],
    );
    db.sql("DELETE HISTORY FROM user_links").await;
    assert_has(&rotate.run(&db).await.unwrap().to_string(), &[SAFE]);
}

async fn the_scan_ignores_session_settings(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, secret bytea); INSERT INTO t VALUES (1, 'a')")
        .await;
    EncryptColumns::new("test").column("t.secret").run(&db).await.unwrap();
    let pool = db.connect_with("SET bytea_output = escape; SET statement_timeout = '2s'").await;
    pool.execute_unprepared(
        "CREATE TABLE history AS SELECT to_jsonb(t) AS old, ARRAY[secret] AS versions FROM t",
    )
    .await
    .unwrap();
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key]));
    assert_kept(rotate.run(&pool).await, &["history.old holds", "history.versions holds"]);
}

async fn a_second_set_of_state_tables_is_refused(db: TestDb) {
    db.sql("CREATE SCHEMA app").await;
    db.create(link::Entity).await;
    let application = db.connect_with("SET search_path = app, public").await;
    with_keys(db.keys(), dbcrypt::init(&application, db.keys())).await.unwrap();

    assert_fails(dbcrypt::init(&db, db.keys()).await, &["state tables in schema app"]);
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key]));
    assert_fails(rotate.run(&db).await, &["--database-schema app"]);
    assert!(!db.has_table("public.dbcrypt_keys").await);
    assert_has(
        &Status::new().run(&db).await.unwrap().notes.concat(),
        &["state tables in schema app"],
    );

    CreateStateTables::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    assert_kept(rotate.run(&db).await, &["schema app has state tables of its own"]);
}

async fn tenants_that_share_a_key_rotate_in_turn(db: TestDb) {
    let mut tenants = Vec::new();
    for schema in ["north", "south"] {
        db.sql(&format!("CREATE SCHEMA {schema}")).await;
        let pool = db.connect_with(&format!("SET search_path = {schema}")).await;
        pool.execute_unprepared(
            "CREATE TABLE t (id integer PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 'a')",
        )
        .await
        .unwrap();
        EncryptColumns::new("test").column("t.secret").run(&pool).await.unwrap();
        tenants.push(pool);
    }
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key]));
    assert_kept(
        rotate.run(&tenants[0]).await,
        &["south.t.secret holds", "schema south has state tables"],
    );
    for tenant in tenants.iter().rev() {
        assert_eq!(rotate.run(tenant).await.unwrap().safe_to_delete, [db.key.checksum()]);
    }
}

async fn an_unknown_server_needs_an_explicit_retirement(db: TestDb) {
    let (new, rotate) = prepare(&db).await;
    db.sql("CREATE FUNCTION public.version() RETURNS text LANGUAGE sql AS $$ SELECT 'CockroachDB CCL v24.1.0' $$").await;
    let pool = db.connect_with("SET search_path = public, pg_catalog").await;
    assert_kept(rotate.run(&pool).await, &["not proven", "CockroachDB", "--allow unknown-server"]);
    db.assert_links(3, &[&new]).await;

    let report = rotate.allow("unknown-server").run(&pool).await.unwrap();
    assert_eq!(
        (&report.retired[..], report.to_string().contains(SAFE)),
        (&[db.key.checksum()][..], false)
    );
    assert_eq!(audit(&db, 1).await.unwrap()[0].details["allowed"][0], "unknown-server");
    assert_eq!(with_keys(new.into(), verdict_of_old_key(&db)).await, KeyVerdict::Retired);
}

async fn a_third_key_holds_back_the_retirement(db: TestDb) {
    if db.backend() == sea_orm::DbBackend::Sqlite {
        db.sql("PRAGMA journal_mode = WAL").await;
    }
    let (_, rotate) = prepare(&db).await;
    let admit = "INSERT INTO dbcrypt_keys (checksum, text_prefix, binary_prefix, sentinel, created_at) VALUES ('abcdef0', 'a', 'b', 'c', 1)";
    assert_kept(
        when_scanning(&db, rotate, "user_links", admit).run(&db).await,
        &["key abcdef0 came into use"],
    );
}

async fn the_wait_for_a_writer_ends(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    let open = db.connect().await.begin().await.unwrap();
    open.execute_unprepared("INSERT INTO zz_copy VALUES (1, 'never committed')").await.unwrap();
    let outcome = tokio::time::timeout(Duration::from_secs(200), rotate.run(&db)).await.unwrap();
    assert_kept(outcome, &["transaction"]);
    open.rollback().await.unwrap();
    assert_eq!(rotate.run(&db).await.unwrap().safe_to_delete, [db.key.checksum()]);
}

async fn a_whole_schema_can_be_ignored(db: TestDb) {
    let (_, rotate) = prepare(&db).await;
    db.sql(
        "CREATE SCHEMA attic; CREATE SCHEMA cellar; CREATE TABLE attic.a AS TABLE user_links;
         CREATE TABLE attic.b AS TABLE user_links; CREATE TABLE cellar.a AS TABLE user_links",
    )
    .await;
    let rotate = rotate.ignore("attic.*.*");
    let findings = incomplete(rotate.run(&db).await).findings;
    assert!(
        findings.len() == 2
            && findings.iter().all(|found| found.column.schema.as_deref() == Some("cellar"))
    );
    assert_eq!(rotate.ignore("cellar.*.*").run(&db).await.unwrap().retired, [db.key.checksum()]);
}

/// The scan reads each table in a savepoint, and Galera ends its transaction to let DDL through.
async fn a_transaction_that_ends_under_its_savepoint_is_tried_again(db: TestDb) {
    use dbcrypt_core::database::{Db, Retry};

    let (connection, mut retry) = (db.connect().await, Retry::default());
    let transaction = connection.begin().await.unwrap();
    let savepoint = transaction.begin().await.unwrap();
    savepoint.execute_unprepared("ROLLBACK").await.unwrap();
    let gone = savepoint.rollback().await.unwrap_err();
    // A caller's transaction is not ours to begin again.
    assert_fails(retry.after(Db::from(&transaction), gone.clone()).await, &["1305"]);
    drop(transaction);
    assert_eq!(retry.after(Db::from(db.plain()), gone).await, Ok(()));

    let same_code = db.execute_unprepared("SELECT no_such_function()").await.unwrap_err();
    assert_fails(retry.after(Db::from(db.plain()), same_code).await, &["1305"]);
}
