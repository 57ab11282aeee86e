//! Writes, erasures, rotations, interruptions and restores of either database, in any order. A value reads
//! as it was written, or as `None` if its owner was erased. It fails only if a restore of the store has lost its secret.
//!
//! `DBCRYPT_TEST_ERASURES=100` is the full count.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use dbcrypt::erasure::{self, Erase, Reconcile};
use dbcrypt::{Cause, Init, Key, ReadError, StatementError};

use crate::erasure::{add, diagnosis, settings, visit};
use crate::prelude::*;

database_tests!(missing_is_never_taken_for_erased);

struct World<'a> {
    db: &'a TestDb,
    store: TestDb,
    random: Seeded,
    key: Key,
    /// Each row's patient.
    rows: BTreeMap<i32, i32>,
    erased: BTreeSet<i32>,
    /// The patients whose secrets the store has, and those that its backup has.
    minted: [BTreeSet<i32>; 2],
    lost: BTreeSet<i32>,
    story: Vec<String>,
}

impl World<'_> {
    async fn start(&self, keys: &[&Key]) -> Result<(), dbcrypt::Error> {
        Box::pin(Init::new().erasure_store(settings(&self.store)).run(self.db, ring(keys))).await
    }

    async fn write(&mut self, patient: i32) {
        let id = self.story.len() as i32 * 10 + self.rows.len() as i32;
        let refusal = add(self.db, id, patient)
            .await
            .err()
            .map(|error| StatementError::from_db_err(&error).unwrap());
        let expected = match () {
            () if self.erased.contains(&patient) => Some(StatementError::Erased),
            () => self.lost.contains(&patient).then_some(StatementError::SecretMissing),
        };
        assert_eq!(refusal, expected, "{:#?}", self.story);
        if refusal.is_none() {
            self.rows.insert(id, patient);
            self.minted[0].insert(patient);
        }
    }

    async fn restore_the_store(&mut self) {
        self.store.restore("saved", &STORE_TABLES).await;
        self.minted[0] = self.minted[1].clone();
        let has_lost =
            |patient: &i32| !self.minted[0].contains(patient) && !self.erased.contains(patient);
        self.lost = self.rows.values().copied().filter(has_lost).collect();
        // A backup that was made after an earlier loss knows of that.
        if let Ok(()) = self.start(&[&self.key]).await {
            self.check().await;
        }
        let report =
            Reconcile::new().run(self.db).await.unwrap_or_else(|error| incomplete(Err(error)));
        let listed: BTreeSet<i32> =
            report.lost_owners.iter().map(|own| own.owner.parse().unwrap()).collect();
        assert_eq!(listed, self.lost, "{:#?}", self.story);
    }

    async fn step(&mut self) {
        let (db, choice, patient) = (self.db, self.random.below(12), self.random.below(6) as i32);
        self.story.push(format!("{choice} with patient {patient}"));
        match choice {
            0..5 => self.write(patient).await,
            // The instance is dropped somewhere between making a secret and writing under it.
            5 => {
                let pause = Duration::from_micros(self.random.below(8000));
                let _ = tokio::time::timeout(pause, erasure::prepare("patient", [patient])).await;
                self.start(&[&self.key]).await.unwrap();
                self.write(patient).await;
            }
            6 => {
                Erase::new("patient", patient).allow("no-secret").run(db).await.unwrap();
                self.erased.insert(patient);
            }
            7 => {
                let old = std::mem::replace(&mut self.key, key());
                self.start(&[&self.key, &old]).await.unwrap();
                RotateKeys::new("test").batch_size(2).run(db).await.unwrap();
            }
            // The rows come back, as from a backup of the application's database.
            8 => {
                db.back_up("saved", &["ward_visits"]).await;
                let purged = PurgeUnreadable::new("test").erased().run(db).await.unwrap().changed();
                assert_eq!(
                    purged,
                    self.rows.values().filter(|own| self.erased.contains(own)).count() as u64
                );
                db.restore("saved", &["ward_visits"]).await;
                db.sql("DROP TABLE saved_ward_visits").await;
            }
            9 => {
                self.store.back_up("saved", &STORE_TABLES).await;
                self.minted[1] = self.minted[0].clone();
            }
            _ => self.restore_the_store().await,
        }
    }

    async fn check(&self) {
        for (id, patient) in &self.rows {
            let read = diagnosis(self.db, *id)
                .await
                .map_err(|error| ReadError::from_db_err(&error).unwrap().cause);
            let expected = match () {
                () if self.erased.contains(patient) => Ok(None),
                () if self.lost.contains(patient) => Err(Cause::SecretMissing),
                () => Ok(Some(format!("flu {id}"))),
            };
            assert_eq!(read, expected, "row {id}: {:#?}", self.story);
        }
    }
}

async fn missing_is_never_taken_for_erased(db: TestDb) {
    let (store, mut values) = (db.sibling().await, 0);
    for seed in seeds("DBCRYPT_TEST_ERASURES", 2) {
        let mut world = World {
            db: &db,
            store: store.clone(),
            random: Seeded(seed),
            key: key(),
            rows: BTreeMap::new(),
            erased: BTreeSet::new(),
            minted: Default::default(),
            lost: BTreeSet::new(),
            story: vec![format!("seed {seed}")],
        };
        let history = async {
            db.create(visit::Entity).await;
            world.start(&[&world.key]).await.unwrap();
            store.back_up("saved", &STORE_TABLES).await;
            for _ in 0..14 {
                Box::pin(world.step()).await;
                world.check().await;
            }
        };
        with_keys(db.keys(), history).await;
        values += world.rows.len();
        db.sql("DROP TABLE ward_visits").await;
        db.drop_state().await;
    }
    assert!(values > 0);
}
