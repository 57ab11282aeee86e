use std::time::Duration;

use dbcrypt::files::FileKey;
use dbcrypt_test_support::entities::link;
use dbcrypt_test_support::*;
use sea_orm::{ActiveModelTrait, ConnectionTrait, Database, DbBackend, IntoActiveModel, Schema};
use tokio::io::AsyncReadExt;

use crate::{Cli, Output, on};

database_tests!(also(galera, postgres18); audio_files_rotate_in_bounded_memory where linux);

async fn audio_files_rotate_in_bounded_memory(db: TestDb) {
    let packet =
        db.pick("SELECT 1 << 30", "SELECT 1 << 30", "SELECT CAST(@@max_allowed_packet AS SIGNED)");
    // MariaDB's default packet is too small for 20 MiB.
    let size = (20 << 20).min(db.value(packet).await.parse::<u64>().unwrap() - (1 << 20));
    db.sql("CREATE TABLE audio (id integer PRIMARY KEY, content BYTES)").await;
    for id in 1..=14 {
        let content = db.pick(
            format!("zeroblob({size})"),
            format!("repeat('a', {size})::bytea"),
            format!("repeat('a', {size})"),
        );
        db.sql(&format!("INSERT INTO audio VALUES ({id}, {content})")).await;
    }
    on(&db, &[&db.key], "encrypt audio.content --yes").expect(0, &["14 changed"]).await;

    let mut child = on(&db, &[&key(), &db.key], "rotate --yes").spawn();
    let peak_kib = peak_memory_kib(&mut child).await;
    Output::of(child).await.check(0, &["14 changed, 14 verified"]);
    println!("values of {} MiB: peak {} MiB", size >> 20, peak_kib >> 10);
    assert!((size >> 10..256 << 10).contains(&peak_kib), "the peak was {peak_kib} KiB");
}

database_tests!(two_thousand_columns_rotate_under_100_mib: sqlite where linux);

async fn two_thousand_columns_rotate_under_100_mib(db: TestDb) {
    let names = || (0..50).map(|column| format!("c{column}"));
    let mut all = Vec::new();
    for table in 0..40 {
        let columns: String = names().map(|name| format!(", {name} text DEFAULT 'a'")).collect();
        db.sql(&format!("CREATE TABLE t{table} (id integer PRIMARY KEY{columns}); INSERT INTO t{table} (id) VALUES (1)")).await;
        all.extend(names().map(|name| format!("t{table}.{name}")));
    }
    on(&db, &[&db.key], "encrypt --yes").args(all).expect(0, &[]).await;
    // Its report would fill the pipe before the process ends.
    let rotate = format!("exec '{}' rotate --yes > /dev/null", env!("CARGO_BIN_EXE_dbcrypt"));
    let new = key();
    let shell = Cli::new("sh").args(["-c", &rotate]).env("DATABASE_URL", &db.url);
    let mut child = shell.env("DBCRYPT_KEYS", crate::list(&[&new, &db.key])).spawn();
    let peak_kib = peak_memory_kib(&mut child).await;
    Output::of(child).await.check(0, &[]);
    db.assert_under("t39", "c49", &new).await;
    assert!((1..100 << 10).contains(&peak_kib), "the peak was {peak_kib} KiB");
}

/// Runs one of the tests below in a process of its own, whose memory no other test shares.
async fn alone(test: &str) {
    let arguments = [test, "--exact", "--ignored", "--nocapture"];
    let output =
        Cli::new(std::env::current_exe().unwrap()).args(arguments).expect(0, &["1 passed"]).await;
    println!("{}", output.stderr);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_thousand_scopes_take_under_64_mib() {
    alone("memory::scopes").await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_file_passes_through_under_32_mib() {
    alone("memory::file").await;
}

/// The pools are shared, and in use before the first measurement, so that they do not count.
#[tokio::test]
#[ignore = "another test starts it as a process"]
async fn scopes() {
    let (mut databases, mut scopes) = (Vec::new(), Vec::new());
    let mut open = async |(db, key): &(_, dbcrypt::Key), id| {
        let scope = dbcrypt::Init::new()
            .lease(Duration::from_secs(3600))
            .open_scope(db, key.clone().into())
            .await
            .unwrap();
        scope.run(link::sample(id).into_active_model().insert(db)).await.unwrap();
        scopes.push(scope);
    };
    for _ in 0..50 {
        let db = Database::connect("sqlite::memory:").await.unwrap();
        db.execute(&Schema::new(DbBackend::Sqlite).create_table_from_entity(link::Entity))
            .await
            .unwrap();
        databases.push((db, key()));
        open(&databases[databases.len() - 1], 1).await;
    }
    let before = own_memory_kib("VmRSS");
    for id in 0..1000 {
        open(&databases[id % databases.len()], id as i32 + 2).await;
    }
    let added = own_memory_kib("VmRSS") - before;
    eprintln!("1,000 scopes: {added} KiB");
    assert!(added < 64 << 10);
}

#[tokio::test]
#[ignore = "another test starts it as a process"]
async fn file() {
    const LENGTH: u64 = 64 << 20;
    let (key, (writer, reader), before) =
        (FileKey::generate(), tokio::io::duplex(1 << 16), own_memory_kib("VmRSS"));
    let lengths = tokio::try_join!(
        key.encrypt(tokio::io::repeat(7).take(LENGTH), writer),
        key.decrypt(reader, tokio::io::sink())
    );
    assert_eq!(lengths.unwrap(), (LENGTH, LENGTH));
    let added = own_memory_kib("VmHWM") - before;
    eprintln!("a file of {} MiB: {added} KiB", LENGTH >> 20);
    assert!(added < 32 << 10);
}
