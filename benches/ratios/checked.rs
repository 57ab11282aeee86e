//! The same statements through a checked connection, and through the plain one within it.

use dbcrypt::KeyScope;
use dbcrypt_test_support::TestDb;
use sea_orm::{ActiveModelTrait, EntityTrait, TransactionTrait};

use crate::workload::{self, secret};
use crate::{median, seconds};

const SINGLE_ROWS: usize = 5000;
const BATCHES: usize = 100;

/// Times a step on both connections, `$turns` times. Which goes first alternates.
macro_rules! compare {
    ($name:literal, $checked:expr, $turns:expr, |$db:ident, $number:ident| $step:expr) => {{
        let mut samples = [Vec::new(), Vec::new()];
        for $number in 0..2 * $turns {
            let side = ($number + $number / 2) % 2;
            samples[side].push(if side == 0 {
                let $db = $checked.plain();
                seconds(async { $step.await.unwrap() }).await
            } else {
                let $db = $checked;
                seconds(async { $step.await.unwrap() }).await
            });
        }
        let [plain, checked] = samples.map(|side| median(side) * 1000.0);
        println!(
            "  {}: {plain:.4} ms plain, {checked:.4} ms checked = {:.3}x",
            $name,
            checked / plain
        );
    }};
}

fn batch(number: usize) -> impl Iterator<Item = secret::ActiveModel> {
    (0..1000).map(move |row| secret::row(2 * SINGLE_ROWS + number * 1000 + row, 64))
}

pub async fn measure(db: &TestDb) {
    let checked = &dbcrypt::checked(workload::connect(db).await);
    workload::create(db, "secrets").await;
    dbcrypt::init(checked.plain(), db.keys()).await.unwrap();
    compare!("insert", checked, SINGLE_ROWS, |db, id| secret::row(id, 64).insert(db));
    compare!("find", checked, SINGLE_ROWS, |db, id| secret::Entity::find_by_id(id as i32).one(db));
    let transaction = checked.begin().await.unwrap();
    compare!("insert_many", &transaction, BATCHES, |db, number| {
        secret::Entity::insert_many(batch(number)).exec_without_returning(db)
    });
    transaction.rollback().await.unwrap();

    // In a scope, each value also makes sure of its database.
    let (scope, transaction) =
        (KeyScope::open(checked.plain(), db.keys()).await.unwrap(), checked.begin().await.unwrap());
    let in_scope = async {
        compare!("insert_many in a scope", &transaction, BATCHES / 10, |db, number| {
            secret::Entity::insert_many(batch(number)).exec_without_returning(db)
        });
    };
    scope.run(in_scope).await;
}
