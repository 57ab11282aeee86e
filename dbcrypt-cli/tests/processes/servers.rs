//! What needs a server set up in a certain way. `.ci/run` provides each.

use dbcrypt_test_support::*;

use crate::application::{self, reach};
use crate::{list, on, seed};

database_tests!(also(galera, postgres18); the_connection_can_use_tls: postgres);
database_tests!(leases_work_behind_pgbouncer: postgres where pgbouncer);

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
