//! What needs a server set up in a certain way. `.ci/run` provides each.

use dbcrypt_test_support::*;
use sea_orm::{ConnectionTrait, Statement, TransactionTrait};

use crate::application::{self, reach};
use crate::{at_port, list, on, seed};

database_tests!(also(galera, postgres18); the_connection_can_use_tls: postgres);
database_tests!(
    leases_work_behind_pgbouncer: postgres where pgbouncer,
    a_schema_holds_behind_pgbouncer_and_leaves_no_trace: postgres where pgbouncer,
);

/// `DBCRYPT_TEST_PGBOUNCER_PORT` is a PgBouncer in transaction mode, before the same server.
async fn leases_work_behind_pgbouncer(db: TestDb) {
    let port = provided("PGBOUNCER_PORT");
    seed(&db, 500).await;
    let mut url: url::Url = db.url.parse().unwrap();
    url.set_port(port.parse().ok()).unwrap();
    url.query_pairs_mut().append_pair("statement-cache-capacity", "0");
    let new = key();
    let start = async |keys: &[&dbcrypt::Key]| {
        let mut child = application::command("idle")
            .env("DATABASE_URL", url.as_str())
            .env("DBCRYPT_KEYS", list(keys))
            .spawn();
        reach(&mut child, "ready").await;
        child
    };
    let rotate = || {
        on(&db, &[&new, &db.key], "rotate --yes --batch-size 10 --jobs 4")
            .env("DATABASE_URL", url.as_str())
    };

    let mut outdated = start(&[&db.key]).await;
    rotate().expect(1, &["idle lacks key"]).await;
    outdated.kill().await.unwrap();
    let _current = start(&[&new, &db.key]).await;
    rotate().expect(0, &["safe to delete"]).await;
    db.assert_links(500, &[&new]).await;
}

/// The pooler takes its three server connections in turn, so no statement finds its session again.
async fn a_schema_holds_behind_pgbouncer_and_leaves_no_trace(db: TestDb) {
    db.sql(
        "CREATE TABLE t (id integer PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 'public');
         CREATE SCHEMA a; CREATE TABLE a.t (id integer PRIMARY KEY, secret varchar(9)); INSERT INTO a.t VALUES (1, 'a')",
    )
    .await;
    let (pooled, new) = (at_port(&db, &provided("PGBOUNCER_PORT")), key());
    on(&db, &[&db.key], "encrypt t.secret --yes").expect(0, &[]).await;
    let public =
        db.rows("SELECT secret FROM t UNION ALL SELECT operation FROM dbcrypt_audit").await;
    let application =
        sea_orm::Database::connect(format!("{pooled}?statement-cache-capacity=0")).await.unwrap();
    let sessions = async || {
        let query = "SELECT concat_ws(' ', current_setting('search_path'),
            (SELECT md5(string_agg(name || setting, '' ORDER BY name)) FROM pg_settings WHERE name NOT LIKE 'plpgsql.%'),
            (SELECT count(*) FROM pg_prepared_statements WHERE statement NOT LIKE '%pg_prepared_statements%'),
            (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))";
        let (mut open, mut states) = (Vec::new(), Vec::new());
        for _ in 0..3 {
            let transaction = application.begin().await.unwrap();
            let row = transaction.query_one_raw(Statement::from_string(db.backend(), query)).await;
            states.push(row.unwrap().unwrap().try_get_by_index::<String>(0).unwrap());
            transaction.execute_unprepared("DEALLOCATE ALL").await.unwrap();
            open.push(transaction);
        }
        for transaction in open {
            transaction.rollback().await.unwrap();
        }
        states
    };
    let before = sessions().await;
    for (keys, command) in [
        (&[&db.key][..], "encrypt t.secret --alter --yes"),
        (&[&db.key], "guard"),
        (&[&new, &db.key], "rotate --yes --allow public --ignore public.*.*"),
        (&[&new], "verify"),
        (&[&new], "purge --all --yes"),
    ] {
        let in_a = on(&db, keys, command).args(["-s", "a"]).env("DATABASE_URL", &pooled);
        in_a.expect(0, &[]).await;
        assert_eq!(sessions().await, before, "after {command}");
    }
    assert_eq!(db.rows("SELECT secret FROM a.t").await, ["NULL"]);
    assert_eq!(
        db.rows("SELECT secret FROM t UNION ALL SELECT operation FROM dbcrypt_audit").await,
        public
    );
}

async fn the_connection_can_use_tls(db: TestDb) {
    seed(&db, 1).await;
    let mut url: url::Url = db.url.parse().unwrap();
    url.query_pairs_mut().append_pair("sslmode", "require");
    let verify = on(&db, &[&db.key], "verify").env("DATABASE_URL", url.as_str());
    match db.value("SHOW ssl").await.as_str() {
        "on" => verify.expect(0, &["All 2 values"]).await,
        _ => verify.expect(1, &["server does not support TLS"]).await,
    };
}
