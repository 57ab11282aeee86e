//! Searches on encrypted names, beside the same queries on a plain indexed column.

use dbcrypt::migration::IndexColumns;
use dbcrypt::search::Search;
use dbcrypt_test_support::{Seeded, TestDb, own_memory_kib};
use sea_orm::entity::prelude::*;
use sea_orm::{QueryOrder, QuerySelect, TransactionTrait};

use crate::{compare, rounds, rows, workload};

const SCANNED_ROWS: usize = 100_000;
const QUERIES: usize = 300;

macro_rules! entity {
    ($module:ident, $table:literal, $($name:meta)?, $($born:meta)?) => {
        mod $module {
            use sea_orm::entity::prelude::*;

            #[dbcrypt::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[sea_orm(table_name = $table)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i32,
                $(#[$name])?
                pub name: String,
                $(#[$born])?
                pub born: Date,
            }

            #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}

            pub async fn add(db: &impl ConnectionTrait, ids: std::ops::Range<usize>) {
                let row = |id| ActiveModel::from(Model { id: id as i32, name: super::name(id), born: super::born(id) });
                Entity::insert_many(ids.map(row)).exec_without_returning(db).await.unwrap();
            }
        }
    };
}

entity!(plain, "plain_names", ,);
entity!(unindexed, "unindexed_names", encrypted, encrypted);
entity!(indexed, "indexed_names", encrypted(index(prefix = 3)), encrypted);

/// Consonants and vowels take turns, which gives 2,000 equally common prefixes of three letters.
fn name(id: usize) -> String {
    let mut random = Seeded((id as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let letters: [&[u8]; 2] = [b"bcdfghjklmnpqrstvwxz", b"aeiou"];
    (0..12)
        .map(|at| char::from(letters[at % 2][random.below(letters[at % 2].len() as u64) as usize]))
        .collect()
}

fn born(id: usize) -> Date {
    Date::from_yo_opt(1925 + (id * 7919 % 100) as i32, 1 + (id * 31 % 365) as u32).unwrap()
}

pub async fn measure(db: &TestDb) {
    let connection = &workload::connect(db).await;
    db.create(plain::Entity).await;
    db.create(unindexed::Entity).await;
    db.create(indexed::Entity).await;
    dbcrypt::init(connection, db.keys()).await.unwrap();

    let (transaction, batch) =
        (connection.begin().await.unwrap(), |number: usize| number * 1000..(number + 1) * 1000);
    let without = async |number| unindexed::add(&transaction, batch(number)).await;
    let with = async |number| indexed::add(&transaction, batch(number)).await;
    compare("insert_many with tags, against none", SCANNED_ROWS / 1000, without, with).await;
    for number in 0..rows() / 1000 {
        plain::add(&transaction, batch(number)).await;
        if number >= SCANNED_ROWS / 1000 {
            with(number).await;
        }
    }
    transaction.commit().await.unwrap();
    without_an_index(connection).await;

    IndexColumns::new("bench").run(connection).await.unwrap();
    db.sql(db.pick(
        "CREATE INDEX by_name ON plain_names (name COLLATE NOCASE)",
        "CREATE INDEX by_name ON plain_names (name text_pattern_ops); ANALYZE",
        "CREATE INDEX by_name ON plain_names (name); ANALYZE TABLE plain_names, indexed_names",
    ))
    .await;
    if db.pick(false, true, false) {
        db.sql("VACUUM").await;
        db.sql("CHECKPOINT").await;
    }
    with_an_index(connection).await;

    let single = |number: usize| rows() + number..rows() + number + 1;
    let without = async |number| unindexed::add(connection, single(number)).await;
    let with = async |number| indexed::add(connection, single(number)).await;
    compare("insert with the database's index too, against neither", 1000, without, with).await;
    let plain = async |number| plain::add(connection, single(number)).await;
    compare("the same, against a plain indexed column", 1000, plain, async |number| {
        with(1000 + number).await
    })
    .await;
}

async fn without_an_index(db: &DatabaseConnection) {
    use unindexed::{Column, Entity};

    let search = async |_| {
        let query = Entity::find().search().contains(Column::Name, "a").order_by_asc(Column::Born);
        assert_eq!(query.limit(20).all(db).await.unwrap().len(), 20);
    };
    // This resets the peak to what the process holds now.
    std::fs::write("/proc/self/clear_refs", "5").unwrap();
    let before = own_memory_kib("VmRSS");
    search(0).await;
    println!(
        "  its memory grows by {:.1} MiB",
        own_memory_kib("VmHWM").saturating_sub(before) as f64 / 1024.0
    );
    let all = async |_| Entity::find().all(db).await.unwrap();
    compare("no index, against `all`", rounds() * 5, all, search).await;
}

async fn with_an_index(db: &DatabaseConnection) {
    for (title, length, by_name) in
        [("the indexed prefix, by key", 3, false), ("a longer prefix, by name", 4, true)]
    {
        let start = |number: usize| name(number * 997)[..length].to_owned();
        let base = async |number| {
            let query =
                plain::Entity::find().filter(plain::Column::Name.starts_with(start(number)));
            let query = if by_name { query.order_by_asc(plain::Column::Name) } else { query };
            let found = query.order_by_asc(plain::Column::Id).limit(20).all(db).await.unwrap();
            Vec::from_iter(found.iter().map(|row| row.id))
        };
        let ours = async |number| {
            let query =
                indexed::Entity::find().search().starts_with(indexed::Column::Name, start(number));
            let query = if by_name { query.order_by_asc(indexed::Column::Name) } else { query };
            Vec::from_iter(query.limit(20).all(db).await.unwrap().iter().map(|row| row.id))
        };
        for number in 0..QUERIES {
            assert_eq!(ours(number).await, base(number).await);
        }
        compare(&format!("{title}, against a plain index"), QUERIES, base, ours).await;
    }
}
