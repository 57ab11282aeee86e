//! Erasable fields against bound ones, and the cache of secrets. Each row has an owner of its own.

use dbcrypt::Init;
use dbcrypt::erasure::{self, ErasureStore};
use dbcrypt_test_support::{TestDb, own_memory_kib};
use sea_orm::{EntityTrait, QuerySelect, TransactionTrait};

use crate::workload::{self, bound, erasable};
use crate::{compare, rounds, rows, seconds};

const BATCH: usize = 1000;
const BATCHES: usize = 50;

pub async fn measure(db: &TestDb) {
    let (connection, store) = (&workload::connect(db).await, db.sibling().await);
    for table in ["bound_secrets", "erasable_secrets"] {
        workload::create(db, table).await;
    }
    let start = async |bytes| {
        let store = ErasureStore::new(&store.url).cache_bytes(bytes);
        Init::new().erasure_store(store).run(connection, db.keys()).await.unwrap();
    };
    start(0).await;
    let make = async {
        for first in (0..rows()).step_by(5000) {
            erasure::prepare("row", first..first + 5000).await.unwrap();
        }
    };
    println!("  making {} secrets: {:.1} s", rows(), seconds(make).await);
    let before = own_memory_kib("VmRSS");
    for mebibytes in [10, 100] {
        start(mebibytes << 20).await;
        for first in (0..rows()).step_by(5000) {
            erasure::load("row", first..first + 5000).await.unwrap();
        }
        println!(
            "  {} owners in a cache of {mebibytes} MiB: memory grows by {} MiB",
            rows(),
            own_memory_kib("VmRSS").saturating_sub(before) / 1024
        );
    }

    let (transaction, batch) =
        (connection.begin().await.unwrap(), |number: usize| number * BATCH..(number + 1) * BATCH);
    macro_rules! each_side {
        ($title:literal, $turns:expr, |$entity:ident, $turn:ident| $step:expr) => {{
            let without = async |$turn: usize| {
                use bound as $entity;
                $step.await.unwrap()
            };
            let with = async |$turn: usize| {
                use erasable as $entity;
                $step.await.unwrap()
            };
            compare(concat!($title, ", against bound fields"), $turns, without, with).await;
        }};
    }
    each_side!("insert_many", BATCHES, |own, turn| own::Entity::insert_many(
        batch(turn).map(|id| own::row(id, 64))
    )
    .exec_without_returning(&transaction));
    transaction.commit().await.unwrap();
    each_side!("reading all", rounds() * 5, |own, _turn| own::Entity::find().all(connection));
    each_side!("one insert", 1000, |own, turn| own::Entity::insert(own::row(
        BATCH * BATCHES + turn,
        64
    ))
    .exec_without_returning(connection));
    each_side!("one read", 5000, |own, turn| own::Entity::find_by_id(turn as i32).one(connection));

    for is_loaded in [true, false] {
        start(100 << 20).await;
        let read = async {
            if is_loaded {
                erasure::load("row", 0..BATCH).await.unwrap();
            }
            erasable::Entity::find().limit(BATCH as u64).all(connection).await.unwrap()
        };
        let time = seconds(read).await * 1000.0;
        println!(
            "  {BATCH} owners that are not cached, {} `load`: {time:.1} ms",
            if is_loaded { "with" } else { "without" }
        );
    }
}
