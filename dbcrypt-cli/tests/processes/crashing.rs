//! No crash undoes a proof, whatever the settings for commits.

use std::time::Duration;

use dbcrypt::migration::RotateKeys;
use dbcrypt_core::database::{Db, Flush};
use dbcrypt_test_support::*;
use sea_orm::{ConnectionTrait, DbBackend, Statement, TransactionTrait};
use sea_orm_migration::{MigrationTrait, SchemaManager};

use crate::own_server::{OwnServer, Product};
use crate::own_server_tests;

own_server_tests!(
    a_proof_outlasts_a_crash: postgres_18 | mariadb | mysql_8,
    the_commit_of_a_moment_ago_is_waited_for: mysql_8,
    a_server_that_never_syncs_is_not_proven: postgres_13 | mysql_8,
);
database_tests!(sqlite_syncs_and_keeps_its_settings: sqlite);

async fn a_proof_outlasts_a_crash(product: Product) {
    let lazy: &[_] = match product {
        Product::Postgres(_) => {
            &["--synchronous_commit=off", "--wal_writer_delay=3s", "--autovacuum=off"]
        }
        _ => &["--innodb-flush-log-at-trx-commit=0", "--innodb-flush-log-at-timeout=3"],
    };
    let (mut server, keys) = (OwnServer::start(product, lazy).await, [key(), key(), key(), key()]);
    let [first, second, third, fourth] = keys.each_ref();
    server.seed(first).await;
    server.add_owner().await;
    let survives = async |server: &mut OwnServer, key| {
        server.crash();
        server.resume().await;
        server.as_admin(&[key], "verify").expect(0, &["The 1 value"]).await;
        let status = server.as_admin(&[key], "status --json").expect(0, &[]).await.json();
        assert!(status["start_refusal"].is_null(), "{status}");
    };
    server.as_admin(&[second, first], "rotate --yes").expect(0, &["safe to delete"]).await;
    survives(&mut server, second).await;
    server.as_owner(&[third, second], "rotate --yes").expect(0, &["safe to delete"]).await;
    survives(&mut server, third).await;

    // The proof of `status`, by a role that cannot write on PostgreSQL.
    let transaction = server.connect().await.begin().await.unwrap();
    let rotate = RotateKeys::new("test").catalog_only().keys(ring(&[fourth, third]));
    if let Product::Postgres(_) = product {
        server.sql("ALTER ROLE owner SET default_transaction_read_only = on").await;
    }
    rotate.up(&SchemaManager::new(&transaction)).await.unwrap();
    transaction.commit().await.unwrap();
    let verdict = format!("Key {}: retired, and safe to delete", third.checksum());
    server.as_owner(&[fourth], "status").expect(0, &[&verdict]).await;
    survives(&mut server, fourth).await;
}

/// The role may not flush the log, and the positions that the server shows are from before the commit.
async fn the_commit_of_a_moment_ago_is_waited_for(product: Product) {
    let server = OwnServer::start(product, &["--innodb-flush-log-at-trx-commit=0"]).await;
    server.sql("CREATE TABLE t (id integer PRIMARY KEY)").await;
    server.add_owner().await;
    let (admin, owner) = (server.connect().await, server.connect_as_owner().await);
    let flushed = async || {
        let query = "SHOW GLOBAL STATUS LIKE 'Innodb_redo_log_flushed_to_disk_lsn'";
        let row = admin.query_one_raw(Statement::from_string(DbBackend::MySql, query)).await;
        row.unwrap().unwrap().try_get_by_index::<String>(1).unwrap().parse::<u64>().unwrap()
    };
    for id in 0..10 {
        admin.execute_unprepared("FLUSH ENGINE LOGS").await.unwrap();
        tokio::time::sleep(Duration::from_millis(50)).await;
        let (before, db, mut awaited) = (flushed().await, Db::from(&owner), None);
        owner.execute_unprepared(&format!("INSERT INTO t VALUES ({id})")).await.unwrap();
        while let Flush::Pending(position, _) = db.durability().flush(db, awaited).await.unwrap() {
            awaited = Some(position);
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert!(flushed().await > before, "commit {id} is not on disk");
    }
}

async fn a_server_that_never_syncs_is_not_proven(product: Product) {
    let option =
        if product == Product::MySql { "--innodb-flush-method=nosync" } else { "--fsync=off" };
    let (server, old, new) = (OwnServer::start(product, &[option]).await, key(), key());
    server.seed(&old).await;
    server.as_admin(&[&new, &old], "rotate --dry-run").expect(1, &["a crash could"]).await;
    let refused =
        server.as_admin(&[&new, &old], "rotate --yes").expect(1, &["a crash could"]).await;
    let allowed = format!("rotate --yes {}", refused.advice("--allow"));
    let rotated = server.as_admin(&[&new, &old], &allowed).expect(0, &["without a proof"]).await;
    let status = server.as_admin(&[&new], "status").expect(0, &[]).await;
    assert!(
        [refused, rotated, status].iter().all(|output| !output.all().contains("safe to delete"))
    );
}

/// A test cannot cut the power. It can see that the log was copied into the file, which only a sync does.
async fn sqlite_syncs_and_keeps_its_settings(db: TestDb) {
    db.sql("PRAGMA journal_mode = WAL; PRAGMA user_version = -7").await;
    crate::seed(&db, 1).await;
    let (lazy, new) = (db.connect_with("PRAGMA synchronous = OFF").await, key());
    let report = RotateKeys::new("test").keys(ring(&[&new, &db.key])).run(&lazy).await.unwrap();
    assert_eq!(report.safe_to_delete, [db.key.checksum()]);
    assert_eq!(db.value("PRAGMA user_version").await, "-7");
    let mut open = Vec::new();
    for _ in 0..3 {
        open.push(lazy.begin().await.unwrap());
        let setting = Statement::from_string(db.backend(), "PRAGMA synchronous");
        let row = open[open.len() - 1].query_one_raw(setting).await.unwrap().unwrap();
        assert_eq!(row.try_get_by_index::<i64>(0).unwrap(), 0);
    }
    // Another process copies it, since closing the file here would drop SQLite's locks.
    let (file, copy) =
        (format!("{}/test.sqlite", db.name), format!("{}/without-log.sqlite", db.name));
    crate::Cli::new("cp").args([&file, &copy]).expect(0, &[]).await;
    let check =
        crate::on(&db, &[&new], "status --check").env("DATABASE_URL", format!("sqlite://{copy}"));
    check.expect(0, &["keeps it until"]).await;
}
