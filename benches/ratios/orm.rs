//! Reads and writes of an encrypted entity, against the same entity unencrypted and against a release.

use dbcrypt::Init;
use dbcrypt_test_support::{TestDb, key};
use sea_orm::{ActiveModelTrait, EntityTrait, TransactionTrait};

use crate::workload::{self, Release, owned, plain, secret};
use crate::{compare, median, rounds, seconds};

const SINGLE_ROWS: usize = 3000;
/// What a value of 64 bytes takes once it is encrypted.
const STORED_BYTES: usize = 144;
const MANY_ROWS: usize = 100_000;

/// Times a step for both entities. Which goes first alternates with `$turn`.
macro_rules! both {
    ($encrypted:ident, $turn:expr, $samples:expr, |$entity:ident| $step:expr) => {{
        let mut pair = [0.0; 2];
        for side in [$turn % 2, ($turn + 1) % 2] {
            pair[side] = if side == 0 {
                use plain as $entity;
                seconds(async { $step }).await
            } else {
                use $encrypted as $entity;
                seconds(async { $step }).await
            };
        }
        $samples.push(pair);
    }};
}

macro_rules! fill {
    ($entity:ident, $size:expr, $connection:expr) => {{
        let transaction = $connection.begin().await.unwrap();
        for start in (0..MANY_ROWS).step_by(1000) {
            let rows = (start..start + 1000).map(|id| $entity::row(id, $size));
            $entity::Entity::insert_many(rows).exec_without_returning(&transaction).await.unwrap();
        }
        transaction.commit().await.unwrap();
    }};
}

fn show(name: &str, samples: &[[f64; 2]]) {
    let [plain, secret] = [0, 1].map(|side| median(samples.iter().map(|pair| pair[side])) * 1000.0);
    println!("  {name}: {plain:.3} ms plain, {secret:.3} ms encrypted = {:.2}x", secret / plain);
}

pub async fn measure(db: &TestDb) {
    let connection = &workload::connect(db).await;
    let reset = async || {
        workload::create(db, "plain").await;
        workload::create(db, "secrets").await;
        workload::create(db, "owned").await;
    };
    reset().await;
    dbcrypt::init(connection, db.keys()).await.unwrap();

    let [mut insert, mut find, mut insert_many, mut read] = [const { Vec::new() }; 4];
    for id in 1..=SINGLE_ROWS {
        both!(secret, id, insert, |entity| entity::row(id, 64).insert(connection).await.unwrap());
    }
    for id in 1..=SINGLE_ROWS {
        both!(secret, id, find, |entity| entity::Entity::find_by_id(id as i32)
            .one(connection)
            .await
            .unwrap()
            .unwrap());
    }
    reset().await;
    let [mut insert_owned, mut find_owned] = [const { Vec::new() }; 2];
    let [mut insert_wide, mut read_wide] = [const { Vec::new() }; 2];
    for id in 1..=SINGLE_ROWS {
        both!(owned, id, insert_owned, |entity| entity::row(id, 64)
            .insert(connection)
            .await
            .unwrap());
    }
    for id in 1..=SINGLE_ROWS {
        both!(owned, id, find_owned, |entity| entity::Entity::find_by_id(id as i32)
            .one(connection)
            .await
            .unwrap()
            .unwrap());
    }
    for round in 0..rounds() * 2 + 1 {
        reset().await;
        both!(secret, round, insert_many, |entity| fill!(entity, 64, connection));
        both!(secret, round, read, |entity| entity::Entity::find().all(connection).await.unwrap());
        workload::create(db, "plain").await;
        insert_wide.push(seconds(async { fill!(plain, STORED_BYTES, connection) }).await * 1000.0);
        read_wide.push(
            seconds(async { plain::Entity::find().all(connection).await.unwrap() }).await * 1000.0,
        );
    }
    show("insert", &insert);
    show("find", &find);
    show("insert, bound and padded", &insert_owned);
    show("find, bound and padded", &find_owned);
    show("insert_many", &insert_many);
    show("read all", &read);
    println!(
        "  plain values of the stored size: insert_many {:.0} ms, read all {:.0} ms",
        median(insert_wide),
        median(read_wide)
    );
}

/// `benches/bulk.rs`, against the same program on the second release.
pub async fn against_release(db: &TestDb) {
    workload::create(db, "secrets").await;
    let mut times = [const { [const { Vec::new() }; 3] }; 2];
    for release in (0..rounds() * 2).flat_map(|round| Release::Second.and_current(round)) {
        let printed = workload::output(&mut release.program("bulk", db)).await;
        for (index, time) in printed.split_whitespace().enumerate() {
            times[index % 2][release as usize].push(time.parse::<f64>().unwrap() * 1000.0);
        }
    }
    for (name, [current, _, second]) in ["insert_many", "read all"].into_iter().zip(times) {
        let [current, second] = [current, second].map(median);
        println!("  {name}: {current:.0} ms against {second:.0} ms = {:.2}x", current / second);
    }
}

/// One row through a checked connection and with managed keys, against plain SeaORM.
pub async fn recommended(db: &TestDb) {
    let checked = &dbcrypt::checked(workload::connect(db).await);
    workload::create(db, "plain").await;
    workload::create(db, "secrets").await;
    Init::new().root_key(key()).run_from_env(checked.plain()).await.unwrap();
    compare(
        "insert",
        SINGLE_ROWS,
        async |id| plain::row(id, 64).insert(checked.plain()).await.unwrap(),
        async |id| secret::row(id, 64).insert(checked).await.unwrap(),
    )
    .await;
    compare(
        "find",
        SINGLE_ROWS,
        async |id| plain::Entity::find_by_id(id as i32).one(checked.plain()).await.unwrap(),
        async |id| secret::Entity::find_by_id(id as i32).one(checked).await.unwrap(),
    )
    .await;
}
