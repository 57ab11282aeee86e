//! `init` and `status` in a large schema, against the first release, and the memory of many scopes.

use dbcrypt::KeyScope;
use dbcrypt_test_support::{TestDb, key, own_memory_kib};

use crate::workload::{self, Release};
use crate::{median, rounds, seconds};

const SCOPES: u64 = 1000;

/// Adds 100 tables that `benches/entities` declares, each with ten rows, and 400 others.
async fn grow(db: &TestDb, step: usize) {
    let rows: Vec<_> = (1..=10).map(|id| format!("({id}, 'secret', 'secret')")).collect();
    let mut encrypt = Release::First.program("dbcrypt", db);
    encrypt.args(["encrypt", "--yes"]);
    for n in step * 100 + 1..=step * 100 + 100 {
        for table in ["t", "u", "v", "w", "x"] {
            db.sql(&format!(
                "CREATE TABLE {table}{n} (id integer PRIMARY KEY, name text, count bigint, flag boolean, note text, at date, token text, refresh text)"
            ))
            .await;
        }
        db.sql(&format!("INSERT INTO t{n} (id, token, refresh) VALUES {}", rows.join(", "))).await;
        encrypt.args([format!("t{n}.token"), format!("t{n}.refresh")]);
    }
    workload::output(&mut encrypt).await;
}

/// Takes each encrypted table to 1,280 rows, with NULL in every other row of one column.
async fn fill(db: &TestDb) {
    for n in 1..=200 {
        db.sql(&format!("UPDATE t{n} SET refresh = NULL WHERE id % 2 = 0")).await;
        for rows in (0..7).map(|doublings| 10 << doublings) {
            db.sql(&format!(
                "INSERT INTO t{n} (id, token, refresh) SELECT id + {rows}, token, refresh FROM t{n}"
            ))
            .await;
        }
    }
}

pub async fn measure(db: &TestDb) {
    for step in 0..2 {
        grow(db, step).await;
        compare(db, &format!("{} tables", (step + 1) * 500)).await;
    }
    fill(db).await;
    compare(db, "1000 tables, 1280 rows in each encrypted one").await;
}

/// The starts that are timed are restarts: an earlier one has recorded the fields.
async fn compare(db: &TestDb, schema: &str) {
    let [mut init, mut status] = [const { [const { Vec::new() }; 2] }; 2];
    for release in (0..rounds() * 2 + 2).flat_map(Release::both) {
        let printed = workload::output(&mut release.program("start-up", db)).await;
        init[release as usize].push(printed.trim().parse().unwrap());
        status[release as usize]
            .push(seconds(workload::output(release.program("dbcrypt", db).arg("status"))).await);
    }
    for (name, times) in [("init", init), ("status", status)] {
        let [current, first] = times.map(|times| median(times.into_iter().skip(1)));
        println!(
            "  {name}, {schema}: first release {first:.3} s; this one {current:.3} s = {:.2}x",
            current / first
        );
    }
}

/// Each scope has a database in memory, which is opened and used before the count starts.
pub async fn scopes() {
    let mut tenants = Vec::new();
    for _ in 0..SCOPES {
        let (db, key) = (sea_orm::Database::connect("sqlite::memory:").await.unwrap(), key());
        KeyScope::open(&db, key.clone().into()).await.unwrap().close().await;
        tenants.push((db, key));
    }
    let (before, mut scopes) = (own_memory_kib("VmRSS"), Vec::new());
    for (db, key) in tenants {
        scopes.push(KeyScope::open(&db, key.into()).await.unwrap());
    }
    let grown = own_memory_kib("VmRSS").saturating_sub(before) as f64 / 1024.0;
    let entering = seconds(async {
        for scope in scopes.iter().cycle().take(1_000_000) {
            scope.run(async {}).await;
        }
    });
    println!(
        "{SCOPES} open scopes add {grown:.1} MiB; entering one takes {:.0} ns",
        entering.await * 1000.0
    );
}
