//! Rotations among random actors. Whenever "safe to delete" was said, no value of the old key is
//! anywhere once all have finished.
//!
//! `DBCRYPT_TEST_HISTORIES=1000` is the full count.

use std::time::Duration;

use dbcrypt::{Init, Key};

use crate::prelude::*;

database_tests!(also(galera, oracle_mysql, postgres13, postgres18); safe_to_delete_is_never_false);

struct History<'a> {
    db: &'a TestDb,
    old: Key,
    new: Key,
}

async fn nap(random: &mut Seeded, longest: u64) {
    tokio::time::sleep(Duration::from_millis(random.below(longest))).await;
}

async fn safe_to_delete_is_never_false(db: TestDb) {
    db.create(link::Entity).await;
    db.sql("CREATE TABLE trash (id integer PRIMARY KEY, token text)").await;
    let seeds = seeds("DBCRYPT_TEST_HISTORIES", 15);
    let count = seeds.end - seeds.start;
    let mut said = 0;
    for seed in seeds {
        let history = History { db: &db, old: key(), new: key() };
        said += u64::from(history.play(seed).await);
        for table in [
            "user_links",
            "trash",
            "dbcrypt_keys",
            "dbcrypt_instances",
            "dbcrypt_audit",
            "dbcrypt_work",
        ] {
            eventually(async || db.try_sql(&format!("DELETE FROM {table}")).await.is_ok()).await;
        }
    }
    println!("the sentence was printed in {said} of {count} histories");
    assert!(said * 5 >= count, "only {said} of {count} histories came to the sentence");
}

impl History<'_> {
    /// Returns whether the sentence was printed.
    async fn play(&self, seed: u64) -> bool {
        let (db, mut random) = (self.db, Seeded(seed));
        let fill = async {
            db.init(&[&self.old]).await;
            let links = (1..=6).map(|id| link::sample(id).into_active_model());
            link::Entity::insert_many(links).exec_without_returning(db.db()).await.unwrap();
        };
        with_keys(self.old.clone().into(), fill).await;
        if random.below(4) == 0 {
            db.sql("INSERT INTO trash SELECT 100, oauth_access_token FROM user_links WHERE id = 1")
                .await;
        }
        let [a, b, c, d] = [(); 4].map(|()| Seeded(random.below(1 << 30)));
        let (said, ..) =
            tokio::join!(self.operate(a), self.act(b, 10), self.act(c, 20), self.act(d, 30));

        for (table, column) in [
            ("user_links", "oauth_access_token"),
            ("user_links", "oauth_refresh_token"),
            ("trash", "token"),
        ] {
            let left = db.count_under(table, column, &self.old).await;
            assert!(
                !said || left == 0,
                "seed {seed}: {left} values of the old key are in {table}.{column}"
            );
        }
        let links = with_keys(ring(&[&self.new, &self.old]), link::Entity::find().all(db.db()))
            .await
            .unwrap();
        assert!((1..=6).all(|id| links.contains(&link::sample(id))), "seed {seed}: a row was lost");
        said
    }

    /// Rotates, perhaps after a run that was killed, and asks again in another way.
    async fn operate(&self, mut random: Seeded) -> bool {
        let keys = ring(&[&self.new, &self.old]);
        let rotate =
            RotateKeys::new("test").keys(keys.clone()).batch_size(1 + random.below(8) as u32);
        if random.below(4) == 0 {
            let doomed = self.db.connect().await;
            let _ = tokio::time::timeout(
                Duration::from_millis(random.below(150)),
                Box::pin(rotate.run(&doomed)),
            )
            .await;
            tokio::spawn(doomed.close());
        }
        let words = |outcome: Result<Report, migration::Error>| {
            outcome.map_or_else(|error| error.to_string(), |report| report.to_string())
        };
        let mut printed = words(rotate.run(self.db).await);
        printed += &match random.below(4) {
            0 => words(RetireKey::new(self.old.checksum()).keys(keys).run(self.db).await),
            1 => Status::new()
                .keys(keys)
                .run(self.db)
                .await
                .iter()
                .flat_map(|status| &status.keys)
                .map(ToString::to_string)
                .collect(),
            _ => String::new(),
        };
        printed.contains("safe to delete")
    }

    /// Any of its steps may be refused. `id` is that of the rows it makes.
    async fn act(&self, mut random: Seeded, id: i32) {
        let (db, random) = (self.db, &mut random);
        nap(random, 200).await;
        match random.below(9) {
            0 => {
                let copy = format!("INSERT INTO trash SELECT {id}, oauth_access_token FROM user_links WHERE id = 2");
                self.slowly(random, &[copy]).await;
                nap(random, 100).await;
                if random.below(2) == 0 {
                    self.slowly(random, &[format!("DELETE FROM trash WHERE id = {id}")]).await;
                }
            }
            1 => self.slowly(random, &[format!("INSERT INTO user_links SELECT {id}, provider, oauth_access_token, NULL FROM user_links WHERE id = 3")]).await,
            2 => {
                let back = "INSERT INTO user_links SELECT id, 'back', token, NULL FROM trash WHERE id = 100";
                self.slowly(random, &[back.into(), "DELETE FROM trash WHERE id = 100".into()]).await;
            }
            3 if db.try_sql("ALTER TABLE trash RENAME TO bin").await.is_ok() => {
                nap(random, 100).await;
                eventually(async || db.try_sql("ALTER TABLE bin RENAME TO trash").await.is_ok()).await;
            }
            3 | 4 => {
                let Ok(transaction) = db.begin().await else { return };
                let _ = transaction.execute_unprepared("DELETE FROM trash").await;
                nap(random, 150).await;
                let _ = transaction.rollback().await;
            }
            8 => self.read_and_write_back(random, id).await,
            kind => with_keys(self.old.clone().into(), self.application(random, id, kind)).await,
        }
    }

    /// Reads a value as it is stored, and stores it elsewhere later in the same transaction.
    async fn read_and_write_back(&self, random: &mut Seeded, id: i32) {
        let Ok(transaction) = self.db.begin().await else { return };
        let query = "SELECT oauth_access_token FROM user_links WHERE id = 4";
        let row =
            transaction.query_one_raw(sea_orm::Statement::from_string(self.db.backend(), query));
        if let Ok(Some(row)) = row.await {
            nap(random, 400).await;
            let value: String = row.try_get_by_index(0).unwrap();
            let _ = transaction
                .execute_unprepared(&format!("INSERT INTO trash VALUES ({id}, '{value}')"))
                .await;
        }
        let _ = transaction.commit().await;
    }

    /// One transaction that lingers, and is rolled back one time in four.
    async fn slowly(&self, random: &mut Seeded, statements: &[String]) {
        let Ok(transaction) = self.db.begin().await else { return };
        for statement in statements {
            if transaction.execute_unprepared(statement).await.is_err() {
                return drop(transaction.rollback().await);
            }
            nap(random, 150).await;
        }
        let _ = if random.below(4) == 0 {
            transaction.rollback().await
        } else {
            transaction.commit().await
        };
    }

    /// Starts with the old key first, with a lease or without, and may reload in mid-transaction.
    async fn application(&self, random: &mut Seeded, id: i32, kind: u64) {
        let (db, keys) = (self.db, ring(&[&self.old, &self.new]));
        let started = match kind {
            5 => dbcrypt::init_read_only(db, keys).await,
            _ => Init::new().lease(Duration::from_secs(3)).run(db, keys).await,
        };
        nap(random, 100).await;
        let (Ok(()), Ok(transaction)) = (started, db.begin().await) else { return };
        let written = link::sample(id).into_active_model().insert(&transaction).await;
        let end = async {
            nap(random, 150).await;
            let _ = if written.is_ok() {
                transaction.commit().await
            } else {
                transaction.rollback().await
            };
        };
        let reload = async {
            if kind == 6 {
                let _ = dbcrypt::reload(ring(&[&self.new, &self.old])).await;
            }
        };
        tokio::join!(end, reload);
    }
}
