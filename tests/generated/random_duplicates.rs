//! Writers race duplicates against rotations that are killed at random. No duplicate gets in, and no
//! other write fails.
//!
//! `DBCRYPT_TEST_DUPLICATES=200` is the full count.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::time::Duration;

use dbcrypt::Key;
use sea_orm::sea_query::{Expr, OnConflict};
use sea_orm::{DbBackend, SqlErr};

use crate::prelude::*;
use crate::queries::unique_values::seat;

database_tests!(also(oracle_mysql, postgres13); no_duplicate_gets_in);

const ROWS: i32 = 80;
const PARTIAL: &str = "tenant <> '0'";

/// The unique index that has `holder`. Another has `badge`, which is binary.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Single,
    Composite,
    Partial,
}

struct History<'a> {
    db: &'a TestDb,
    seed: u64,
    shape: Shape,
    next_id: AtomicI32,
    is_over: AtomicBool,
}

async fn no_duplicate_gets_in(db: TestDb) {
    let mut marks = 0;
    for seed in seeds("DBCRYPT_TEST_DUPLICATES", 3) {
        let shape = match seed % 3 {
            0 => Shape::Single,
            2 if db.backend() != DbBackend::MySql => Shape::Partial,
            _ => Shape::Composite,
        };
        let history = History { db: &db, seed, shape, next_id: ROWS.into(), is_over: false.into() };
        let old = key();
        marks += with_keys(old.clone().into(), Box::pin(history.play(&old))).await;
        db.sql("DROP TABLE seats").await;
        db.drop_state().await;
    }
    assert!(marks > 0, "no rotation was killed half-way");
}

fn seat(id: i32, tenant: u64, holder: impl ToString, badge: Option<u64>) -> seat::ActiveModel {
    let badge = badge.map(|badge| badge.to_be_bytes().into());
    seat::Model { id, tenant: tenant.to_string(), holder: holder.to_string(), badge }.into()
}

impl History<'_> {
    /// Returns how many kills have left a pin moving.
    async fn play(&self, old: &Key) -> u64 {
        let (db, mut random, new) = (self.db, Seeded(self.seed), key());
        db.sql(&format!(
            "CREATE TABLE seats (id integer PRIMARY KEY, tenant varchar(9) NOT NULL, holder varchar(200) NOT NULL, badge {} UNIQUE)",
            db.pick("blob", "bytea", "varbinary(200)")
        ))
        .await;
        db.sql(&match self.shape {
            Shape::Single => "CREATE UNIQUE INDEX taken ON seats (holder)".into(),
            Shape::Composite => "CREATE UNIQUE INDEX taken ON seats (tenant, holder)".into(),
            Shape::Partial => {
                format!("CREATE UNIQUE INDEX taken ON seats (holder) WHERE {PARTIAL}")
            }
        })
        .await;
        db.init(&[old]).await;
        let seats = (0..ROWS).map(|id| seat(id, id as u64 % 3, id, Some(id as u64)));
        seat::Entity::insert_many(seats).exec_without_returning(db.db()).await.unwrap();
        db.init(&[&new, old]).await;

        let [a, b, c, d] = [(); 4].map(|()| Seeded(random.below(1 << 30)));
        let operate = async {
            let marks = self.operate(a, [&new, old]).await;
            self.is_over.store(true, Ordering::Relaxed);
            marks
        };
        let (marks, ..) = tokio::join!(operate, self.race(b), self.race(c), self.change_rows(d));
        db.assert_under("seats", "holder", &new).await;
        with_keys(new.into(), self.assert_unique()).await;
        marks
    }

    /// Kills a few runs, with a restart of the application after some, and lets one finish.
    async fn operate(&self, mut random: Seeded, keys: [&Key; 2]) -> u64 {
        let (db, mut marks) = (self.db, 0);
        let pins = async || {
            db.rows(
                "SELECT pin FROM dbcrypt_columns WHERE table_name = 'seats' ORDER BY column_name",
            )
            .await
        };
        let at_rest = vec![keys[0].checksum().to_string(); 2];
        for _ in 0..=random.below(3) {
            let (doomed, before) = (db.connect().await, pins().await);
            let rotate =
                RotateKeys::new("test").batch_size(2 + random.below(8) as u32).rate_limit(400);
            let delay = Duration::from_millis(random.below(200));
            let until_killed = async {
                eventually(async || before == at_rest || pins().await != before).await;
                tokio::time::sleep(delay).await;
            };
            tokio::select! {
                outcome = Box::pin(rotate.run(&doomed)) => drop(outcome.unwrap()),
                () = until_killed => {}
            }
            tokio::spawn(doomed.close());
            marks += u64::from(pins().await.iter().any(|pin| pin.starts_with("moving")));
            if random.below(2) == 0 {
                db.init(&keys).await;
            }
            self.assert_unique().await;
        }
        let report = RotateKeys::new("test").batch_size(16).run(&db.connect().await).await;
        let report = report.unwrap_or_else(|error| panic!("seed {}: {error}", self.seed));
        assert!(report.obstacles.iter().all(|own| own.code != "writes_wait"), "{report}");
        marks
    }

    /// Inserts and upserts values of which most are taken.
    async fn race(&self, mut random: Seeded) {
        while !self.is_over.load(Ordering::Relaxed) {
            let (id, badge) = (self.next_id.fetch_add(1, Ordering::Relaxed), random.below(240));
            let row =
                seat(id, random.below(3), random.below(120), Some(badge).filter(|_| badge < 120));
            let mut insert = seat::Entity::insert(row);
            if random.below(2) == 0 {
                let mut target = match self.shape {
                    Shape::Composite => {
                        OnConflict::columns([seat::Column::Tenant, seat::Column::Holder])
                    }
                    _ => OnConflict::column(seat::Column::Holder),
                };
                if self.shape == Shape::Partial {
                    target.target_and_where(Expr::cust(PARTIAL));
                }
                insert = insert.on_conflict(target.update_column(seat::Column::Tenant).to_owned());
            }
            self.check(insert.exec_without_returning(self.db.db()).await);
            tokio::time::sleep(Duration::from_millis(random.below(12))).await;
        }
    }

    /// Changes a row's value, its tenant or its key, or deletes it, in a transaction that lingers.
    async fn change_rows(&self, mut random: Seeded) {
        while !self.is_over.load(Ordering::Relaxed) {
            let (id, new_id) =
                (random.below(ROWS as u64) as i32, self.next_id.fetch_add(1, Ordering::Relaxed));
            let transaction = self.db.db().begin().await.unwrap();
            let update = seat::Entity::update_many().filter(seat::Column::Id.eq(id));
            let update = match random.below(4) {
                0 => Some(update.set(seat::ActiveModel {
                    holder: Set(random.below(120).to_string()),
                    ..Default::default()
                })),
                1 => Some(
                    update.col_expr(seat::Column::Tenant, Expr::val(random.below(3).to_string())),
                ),
                2 => Some(update.col_expr(seat::Column::Id, Expr::val(new_id))),
                _ => None,
            };
            let outcome = match update {
                Some(update) => update.exec(&transaction).await.map(drop),
                None => seat::Entity::delete_by_id(id).exec(&transaction).await.map(drop),
            };
            tokio::time::sleep(Duration::from_millis(random.below(15))).await;
            if outcome.is_ok() && random.below(4) > 0 {
                transaction.commit().await.unwrap();
            } else {
                transaction.rollback().await.unwrap();
            }
            self.check(outcome);
            tokio::time::sleep(Duration::from_millis(20 + random.below(60))).await;
        }
    }

    fn check<T>(&self, outcome: Result<T, DbErr>) {
        let Err(error) = outcome else { return };
        let is_duplicate = matches!(error.sql_err(), Some(SqlErr::UniqueConstraintViolation(_)));
        // InnoDB's gap locks make the racers deadlock with each other, also without a rotation.
        let is_their_own =
            self.db.backend() == DbBackend::MySql && error.to_string().contains("Deadlock");
        assert!(is_duplicate || is_their_own, "seed {}: {error}", self.seed);
    }

    async fn assert_unique(&self) {
        let (mut holders, mut badges) = (BTreeSet::new(), BTreeSet::new());
        for seat in seat::Entity::find().all(self.db.db()).await.unwrap() {
            let is_covered = self.shape != Shape::Partial || seat.tenant != "0";
            let tenant = Some(seat.tenant).filter(|_| self.shape == Shape::Composite);
            let is_first = (!is_covered || holders.insert((tenant, seat.holder)))
                && seat.badge.is_none_or(|badge| badges.insert(badge));
            assert!(
                is_first,
                "seed {}: row {} is a duplicate under a {:?} index",
                self.seed, seat.id, self.shape
            );
        }
    }
}
