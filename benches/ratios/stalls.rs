//! How long an application's writes wait while a unique column changes key.

use std::cell::Cell;
use std::time::Duration;

use dbcrypt::Keyring;
use dbcrypt_test_support::{Seeded, TestDb};
use sea_orm::entity::prelude::*;
use sea_orm::sea_query::OnConflict;
use sea_orm::{SqlErr, TransactionTrait};

use crate::workload::{self, Release};
use crate::{quantile, rows, seconds};

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "accounts")]
pub struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub id: i32,
    pub tenant: i32,
    #[encrypted(searchable)]
    pub email: String,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn account(id: usize, person: usize) -> ActiveModel {
    Model {
        id: id as i32,
        tenant: person as i32 % 100,
        email: format!("person{person}@example.com"),
    }
    .into()
}

/// Inserts new addresses and taken ones, and upserts, until `is_over`. Returns each write's milliseconds.
async fn write(
    db: &DatabaseConnection,
    unique: &[Column],
    next_id: &Cell<usize>,
    is_over: &Cell<bool>,
) -> Vec<f64> {
    let (mut random, mut samples) = (Seeded(next_id.get() as u64), Vec::new());
    while !is_over.get() {
        let (id, taken, kind) = (
            next_id.replace(next_id.get() + 1),
            random.below(rows() as u64) as usize,
            random.below(3),
        );
        let mut insert = Entity::insert(account(id, if kind == 0 { id } else { taken }));
        if kind == 1 {
            insert = insert.on_conflict(
                OnConflict::columns(unique.to_vec()).update_column(Column::Tenant).to_owned(),
            );
        }
        let checked = async {
            match insert.exec_without_returning(db).await {
                Ok(_) => assert!(kind != 2, "a duplicate got in"),
                Err(error) => assert!(
                    kind == 2
                        && matches!(error.sql_err(), Some(SqlErr::UniqueConstraintViolation(_))),
                    "{error}"
                ),
            }
        };
        samples.push(seconds(checked).await * 1000.0);
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    samples
}

async fn rotate(
    db: &TestDb,
    connection: &DatabaseConnection,
    keys: &mut Keyring,
    unique: &[Column],
    next_id: &Cell<usize>,
) {
    let new = workload::next_keys(keys);
    dbcrypt::init(connection, new.clone()).await.unwrap();
    let is_over = Cell::new(false);
    let rotation = async {
        let child = workload::rotate(db, Release::Current, [&new, keys], &[]);
        let output = child.wait_with_output().await.unwrap();
        is_over.set(true);
        let report: Json = serde_json::from_slice(&output.stdout).unwrap();
        assert!(output.status.success(), "{report}");
        report["seconds"].as_f64().unwrap()
    };
    let writer = || write(connection, unique, next_id, &is_over);
    let (whole, first, second) = tokio::join!(rotation, writer(), writer());
    let samples = [first, second].concat();
    let [median, p99, longest] = [0.5, 0.99, 1.0].map(|part| quantile(samples.clone(), part));
    println!(
        "  {} rows, unique {unique:?}: {whole:.0} s; {} writes, median {median:.1} ms, p99 {p99:.0} ms, longest {longest:.0} ms",
        rows(),
        samples.len()
    );
    *keys = new.first().clone().into();
}

pub async fn measure(db: &TestDb) {
    db.sql(db.pick("PRAGMA journal_mode = WAL", "SELECT 1", "SELECT 1")).await;
    db.sql("CREATE TABLE accounts (id integer PRIMARY KEY, tenant integer NOT NULL, email varchar(200) NOT NULL)").await;
    let (connection, mut keys, next_id) =
        (workload::connect(db).await, db.keys(), Cell::new(rows()));
    let transaction = connection.begin().await.unwrap();
    for start in (0..rows()).step_by(1000) {
        let accounts = (start..rows().min(start + 1000)).map(|id| account(id, id));
        Entity::insert_many(accounts).exec_without_returning(&transaction).await.unwrap();
    }
    transaction.commit().await.unwrap();
    for unique in [&[Column::Email][..], &[Column::Tenant, Column::Email]] {
        let columns: Vec<_> = unique.iter().map(IdenStatic::as_str).collect();
        db.sql(&format!("CREATE UNIQUE INDEX taken ON accounts ({})", columns.join(", "))).await;
        dbcrypt::init(&connection, keys.clone()).await.unwrap();
        rotate(db, &connection, &mut keys, unique, &next_id).await;
        db.sql(&format!("DROP INDEX taken{}", db.pick("", "", " ON accounts"))).await;
    }
}
