//! Rotation, against an earlier release, one `UPDATE`, a per-row loop and Lockbox.

use dbcrypt::Keyring;
use dbcrypt::testing::with_keys;
use dbcrypt_test_support::{TestDb, peak_memory_kib};
use sea_orm::{
    ActiveModelTrait, ConnectionTrait, EntityTrait, IntoActiveModel, QuerySelect, TransactionTrait,
};

use crate::workload::{self, Release, secret};
use crate::{median, rounds, rows, seconds};

const LOOP_ROWS: u64 = 10_000;

struct Rotated {
    rewrite: f64,
    whole: f64,
    peak_mib: f64,
    log_bytes: f64,
}

/// Records the columns, as an application would, and leaves no lease.
async fn prepare(db: &TestDb, keys: &Keyring, rows: usize, size: usize) {
    with_keys(keys.clone(), async {
        workload::fill(db, rows, size).await;
        workload::init(db, db.plain(), keys).await;
    })
    .await;
}

/// Bytes of WAL or redo log that the server has written.
async fn log_position(db: &TestDb) -> f64 {
    let query = db.pick(
        "SELECT 0",
        "SELECT (pg_current_wal_lsn() - '0/0')::text",
        "SELECT variable_value FROM information_schema.global_status WHERE variable_name = 'INNODB_LSN_CURRENT'",
    );
    db.value(query).await.parse().unwrap()
}

async fn rotate(db: &TestDb, release: Release, keys: &mut Keyring, rows: usize) -> Rotated {
    let (new, before) = (workload::next_keys(keys), log_position(db).await);
    let mut child = workload::rotate(db, release, [&new, keys], &[]);
    let mut peak = 0;
    let whole = seconds(async { peak = peak_memory_kib(&mut child).await }).await;
    let output = child.wait_with_output().await.unwrap();
    let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.success() && report["columns"][0]["changed"] == rows, "{report}");
    *keys = new.first().clone().into();
    let log_bytes = log_position(db).await - before;
    Rotated {
        rewrite: report["rewrite_seconds"].as_f64().unwrap(),
        whole,
        peak_mib: peak as f64 / 1024.0,
        log_bytes,
    }
}

/// The time of one `UPDATE` that moves each value's first character to its end. A second moves it back.
async fn floor(db: &TestDb) -> f64 {
    let connection = workload::connect(db).await;
    let change = async |expression: &str| {
        let (a, b) = (expression.replace('X', "a"), expression.replace('X', "b"));
        let statement = format!("UPDATE secrets SET a = {a}, b = {b}");
        let time =
            seconds(async { connection.execute_unprepared(&statement).await.unwrap() }).await;
        workload::settle(db).await;
        time
    };
    let time = change("substr(X, 2) || substr(X, 1, 1)").await;
    change("substr(X, length(X)) || substr(X, 1, length(X) - 1)").await;
    time
}

/// Rows per second.
async fn per_row_loop(db: &TestDb, keys: &Keyring) -> f64 {
    let connection = workload::connect(db).await;
    let work = async {
        let transaction = connection.begin().await.unwrap();
        for row in secret::Entity::find().limit(LOOP_ROWS).all(&transaction).await.unwrap() {
            row.into_active_model().reset_all().update(&transaction).await.unwrap();
        }
        transaction.commit().await.unwrap();
    };
    LOOP_ROWS as f64 / seconds(with_keys(keys.clone(), work)).await
}

/// Rows per second, if Ruby has Lockbox and this database's adapter.
async fn lockbox(db: &TestDb) -> Option<f64> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/lockbox.rb");
    let url = db.pick(
        format!("sqlite3:{}/lockbox.sqlite", db.name),
        db.url.clone(),
        db.url.replace("mysql:", "mysql2:"),
    );
    let output = tokio::process::Command::new("ruby").args([script, &url]).output().await.ok()?;
    String::from_utf8_lossy(&output.stdout).trim().parse().ok()
}

async fn compare(db: &TestDb, earlier: Release, keys: &mut Keyring, rows: usize, size: usize) {
    prepare(db, keys, rows, size).await;
    let [mut floors, mut loops, mut lockboxes] = [const { Vec::new() }; 3];
    let mut runs = [const { Vec::new() }; 3];
    for round in 0..rounds() {
        floors.push(floor(db).await);
        for release in earlier.and_current(round) {
            runs[release as usize].push(rotate(db, release, keys, rows).await);
            workload::settle(db).await;
        }
        if size == 64 {
            loops.push(per_row_loop(db, keys).await);
            lockboxes.extend(if std::env::var_os("BENCH_NO_LOCKBOX").is_none() {
                lockbox(db).await
            } else {
                None
            });
        }
    }
    let of = |release: Release, part: fn(&Rotated) -> f64| {
        median(runs[release as usize].iter().map(part))
    };
    let floor = median(floors);
    println!("  {rows} rows of 2 x {size} B: UPDATE {floor:.2} s");
    for release in [earlier, Release::Current] {
        let [rewrite, whole] = [of(release, |run| run.rewrite), of(release, |run| run.whole)];
        println!(
            "    {release:?} release: whole {whole:.2} s = {:.2}x the earlier one = {:.2}x the UPDATE; rewrite {rewrite:.2} s; peak {:.0} MiB; log {:.0} B/row",
            whole / of(earlier, |run| run.whole),
            whole / floor,
            of(release, |run| run.peak_mib),
            of(release, |run| run.log_bytes) / rows as f64,
        );
    }
    let whole = of(Release::Current, |run| run.whole);
    for (name, rates) in [("per-row loop", loops), ("Lockbox.rotate", lockboxes)] {
        if !rates.is_empty() {
            let rate = median(rates);
            println!(
                "    {name}: {rate:.0} rows/s; the whole command is {:.0}x as fast",
                rows as f64 / whole / rate
            );
        }
    }
}

pub async fn small(db: &TestDb) {
    compare(db, Release::Second, &mut db.keys(), rows(), 64).await;
}

pub async fn large(db: &TestDb) {
    let mut keys = db.keys();
    for (rows, size) in [(rows() / 10, 1 << 10), (rows() / 10_000, 1 << 20)] {
        compare(db, Release::First, &mut keys, rows.max(1), size).await;
    }
}

/// One run at each of two sizes, and what the larger leaves to be vacuumed.
pub async fn scale(db: &TestDb) {
    let mut keys = db.keys();
    for rows in [rows(), rows() * 10] {
        prepare(db, &keys, rows, 64).await;
        let size = async || {
            db.value(db.pick("SELECT 0", "SELECT pg_total_relation_size('secrets')", "SELECT 0"))
                .await
                .parse::<f64>()
                .unwrap()
                / rows as f64
        };
        let before = size().await;
        let Rotated { rewrite, whole, peak_mib, log_bytes } =
            rotate(db, Release::Current, &mut keys, rows).await;
        println!(
            "  {rows} rows: rewrite {rewrite:.1} s; whole {whole:.1} s; peak {peak_mib:.0} MiB; log {:.0} B/row",
            log_bytes / rows as f64
        );
        if before > 0.0 {
            let (after, position) = (size().await, log_position(db).await);
            let vacuum = seconds(db.sql("VACUUM secrets")).await;
            let log = (log_position(db).await - position) / rows as f64;
            println!(
                "    table and index {before:.0} -> {after:.0} B/row; VACUUM {vacuum:.1} s, log {log:.0} B/row"
            );
        }
    }
}

/// `dbcrypt encrypt` of both columns.
pub async fn encrypt(db: &TestDb) {
    let mut times = [const { Vec::new() }; 2];
    for release in (0..rounds()).flat_map(Release::both) {
        workload::create(db, "secrets").await;
        db.sql(&format!("INSERT INTO secrets VALUES (1, '{0}', '{0}')", "secret: ".repeat(8)))
            .await;
        workload::multiply(db, 1, rows()).await;
        let mut command = release.program("dbcrypt", db);
        command.args(["encrypt", "secrets.a", "secrets.b", "--yes"]);
        times[release as usize].push(seconds(workload::output(&mut command)).await);
        assert_eq!(db.count_under("secrets", "b", &db.key).await, rows() as u64);
    }
    let [current, first] = times.map(median);
    println!(
        "  {} rows: first release {first:.2} s; this one {current:.2} s = {:.2}x",
        rows(),
        current / first
    );
}
