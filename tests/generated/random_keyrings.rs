//! Rotations, retirements, recoveries and forgetting, often with a wrong keyring. After each, a key
//! that was called kept is recoverable with the keyring in force, until it is forgotten.
//!
//! `DBCRYPT_TEST_KEYRINGS=300` is the full count.

use std::collections::BTreeSet;
use std::time::Duration;

use dbcrypt::{Checksum, Key, Keyring};

use crate::by_the_format;
use crate::prelude::*;

database_tests!(kept_means_recoverable);

const STEPS: usize = 10;

struct History<'a> {
    db: &'a TestDb,
    random: Seeded,
    /// Every key so far, whether or not the database has seen it.
    keys: Vec<Key>,
    /// Those that some report has called kept, and that were not forgotten since.
    kept: BTreeSet<Checksum>,
    log: Vec<String>,
}

async fn kept_means_recoverable(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, secret text)").await;
    let mut recovered = 0;
    for seed in seeds("DBCRYPT_TEST_KEYRINGS", 4) {
        db.drop_state().await;
        db.sql("DELETE FROM t; INSERT INTO t VALUES (1, 'a')").await;
        EncryptColumns::new("test").catalog_only().column("t.secret").run(&db).await.unwrap();
        let (keys, log) = (vec![db.key.clone(), key(), key()], vec![format!("seed {seed}")]);
        let mut history =
            History { db: &db, random: Seeded(seed), keys, kept: BTreeSet::new(), log };
        for _ in 0..STEPS {
            Box::pin(history.step()).await;
            recovered += Box::pin(history.check()).await;
        }
    }
    assert!(recovered > 0, "no history kept a key");
}

impl History<'_> {
    /// The keys that an application needs to start, the newest first.
    async fn in_force(&self) -> Vec<Key> {
        let active =
            "SELECT checksum FROM dbcrypt_keys WHERE retired_at IS NULL ORDER BY created_at DESC";
        let find = |checksum: String| {
            self.keys.iter().find(|key| key.checksum().as_str() == checksum).cloned()
        };
        self.db.rows(active).await.into_iter().filter_map(find).collect()
    }

    fn any_key(&mut self) -> Key {
        self.keys[self.random.below(self.keys.len() as u64) as usize].clone()
    }

    /// The keyring in force, or that with a slip.
    async fn keyring(&mut self) -> Keyring {
        let mut keys = self.in_force().await;
        match self.random.below(6) {
            0 => keys.insert(0, self.any_key()),
            1 => keys.push(self.any_key()),
            2 => keys = vec![self.any_key(), self.any_key()],
            3 => keys = [vec![self.any_key()], keys, vec![self.any_key()]].concat(),
            _ => {}
        }
        Keyring::new(keys[0].clone(), keys[1..].iter().cloned()).unwrap()
    }

    /// It may be refused.
    async fn step(&mut self) {
        let (db, keys, subject) = (self.db, self.keyring().await, self.any_key().checksum());
        let time = Duration::from_secs([0, 3600, 3600, 7200][self.random.below(4) as usize]);
        let outcome = match self.random.below(8) {
            0..=2 => {
                self.keys.push(key());
                let keys = keys.with_first(self.keys[self.keys.len() - 1].clone()).unwrap();
                RotateKeys::new("test").catalog_only().keys(keys).keep_for(time).run(db).await
            }
            3 => RotateKeys::new("test").catalog_only().keys(keys).run(db).await,
            4 | 5 => {
                let last = keys.checksums().pop().filter(|_| self.random.below(2) == 0);
                RetireKey::new(last.unwrap_or(subject))
                    .catalog_only()
                    .keys(keys)
                    .keep_for(time)
                    .run(db)
                    .await
            }
            6 => ForgetKey::new(subject).catalog_only().keys(keys).run(db).await,
            _ => RecoverValues::new("test").catalog_only().keys(keys).run(db).await,
        };
        if let Ok(report) = &outcome {
            self.kept.extend(report.kept.iter().map(|kept| kept.checksum));
            self.kept.retain(|key| !report.forgotten.contains(key));
        }
        self.log.push(outcome.map_or_else(|error| error.to_string(), |report| report.to_string()));
    }

    /// Brings back a value of each kept key, and returns how many it has recovered.
    async fn check(&mut self) -> usize {
        let (db, keys, log) = (self.db, self.in_force().await, self.log.join("\n\n"));
        let keyring = Keyring::new(keys[0].clone(), keys[1..].iter().cloned()).unwrap();
        let status = Status::new().catalog_only().keys(keyring.clone()).run(db).await.unwrap();
        let listed = status.keys.iter().filter(|key| key.recoverable).map(|key| key.checksum);
        assert_eq!(listed.collect::<BTreeSet<_>>(), self.kept, "{log}");

        for (index, key) in
            self.keys.iter().enumerate().filter(|(_, key)| self.kept.contains(&key.checksum()))
        {
            let value = by_the_format::seal(key, "t.secret", "restored");
            db.sql(&format!("INSERT INTO t VALUES ({}, '{value}')", index + 2)).await;
        }
        RecoverValues::new("test").catalog_only().keys(keyring).run(db).await.expect(&log);
        for value in db.rows("SELECT secret FROM t WHERE id > 1").await {
            assert_eq!(
                by_the_format::open(&keys[0], "t.secret", &value).as_deref(),
                Some("restored"),
                "{log}"
            );
        }
        db.sql("DELETE FROM t WHERE id > 1").await;
        self.kept.len()
    }
}
