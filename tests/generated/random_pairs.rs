//! Two commands at once, of every kind. Both are previewed first, and neither preview shows a loss,
//! so every value must come through.
//!
//! `DBCRYPT_TEST_PAIRS=484` tries each ordered pair once. Later seeds repeat them with other timing.

use std::time::Duration;

use dbcrypt::Key;
use dbcrypt::erasure::{Erase, Reconcile};

use crate::by_the_format;
use crate::operations::adopting::encrypt;
use crate::prelude::*;

database_tests!(no_two_commands_harm_each_other);

#[derive(Clone, Copy, Debug, PartialEq, EnumIter)]
enum Command {
    Encrypt,
    EncryptWithOldKey,
    Decrypt,
    Rotate,
    RotateAtomically,
    Repair,
    Retire,
    PurgeWithOldKey,
    Forget,
    Recover,
    Relabel,
    Register,
    Bind,
    Rebind,
    Guard,
    Unguard,
    Index,
    Verify,
    Manage,
    Erase,
    PurgeErased,
    Reconcile,
}

const ROWS: u32 = 12;

/// The table `t` has `plain`, and `sealed` and `bound` under the old key. `bound` has an index or, for a
/// pair with a command of erasure, is erasable. The oldest key is kept.
struct Stage<'a> {
    db: &'a TestDb,
    /// The new, the old and the oldest.
    keys: [Key; 3],
    pair: [Command; 2],
}

impl Stage<'_> {
    fn is_erasable(&self) -> bool {
        self.pair
            .iter()
            .any(|own| matches!(own, Command::Erase | Command::PurgeErased | Command::Reconcile))
    }

    async fn set(&self) {
        let (db, [_, old, oldest]) = (self.db, &self.keys);
        db.sql("CREATE TABLE t (id integer PRIMARY KEY, owner integer, plain text, sealed text, bound text, moved text)").await;
        let rows: Vec<_> =
            (1..=ROWS).map(|id| format!("({id}, {id}, 'v{id}', 'v{id}', 'v{id}', NULL)")).collect();
        db.sql(&format!("INSERT INTO t VALUES {}", rows.join(", "))).await;
        let first = encrypt("t.sealed").column("t.moved").keys(ring(&[oldest]));
        first.catalog_only().run(db).await.unwrap();
        RotateKeys::new("test").keys(ring(&[old, oldest])).catalog_only().run(db).await.unwrap();
        let bind = encrypt("t.bound").bound_to("owner").keys(ring(&[old])).catalog_only();
        if self.is_erasable() {
            bind.erasable("user").run(db).await.unwrap();
        } else {
            bind.run(db).await.unwrap();
            db.sql("UPDATE dbcrypt_columns SET stored_as = 'text, index 10400000001, bound to owner' WHERE column_name = 'bound'").await;
            let add_index = RotateKeys::new("test").keys(ring(&[old])).catalog_only();
            add_index.allow("catalog:t.bound").run(db).await.unwrap();
        }
        let store = async |column: &str, key, label| {
            let value = by_the_format::seal(key, label, "v1");
            db.bind(&format!("UPDATE t SET {column} = ? WHERE id = 1"), [value.into()]).await;
        };
        for command in self.pair {
            match command {
                Command::Recover if !self.pair.contains(&Command::Forget) => {
                    store("sealed", oldest, "t.sealed").await
                }
                Command::Relabel => store("moved", old, "t.sealed").await,
                Command::Repair => {
                    let twice = by_the_format::seal(old, "t.sealed", "v2");
                    let twice = by_the_format::seal(old, "t.sealed", &twice);
                    db.bind("UPDATE t SET sealed = ? WHERE id = 2", [twice.into()]).await;
                }
                Command::Rebind => db.sql("UPDATE t SET owner = id + 100 WHERE id < 7").await,
                _ => {}
            }
        }
        if self.pair.contains(&Command::Unguard) {
            GuardColumns::new("test").keys(ring(&[old])).catalog_only().run(db).await.unwrap();
        }
    }

    async fn preview<'a>(
        &self,
        command: Command,
        pool: &'a DatabaseConnection,
    ) -> Result<Preview<'a>, migration::Error> {
        let [new, old, oldest] = &self.keys;
        let (both, old_only) = (ring(&[new, old]), ring(&[old]));
        macro_rules! show {
            ($operation:expr, $keys:expr) => {
                Box::pin($operation.keys($keys).catalog_only().preview(pool)).await
            };
            ($operation:expr, $keys:expr, slowly) => {
                show!($operation.batch_size(2).rate_limit(60), $keys)
            };
        }
        let rotate = RotateKeys::new("test");
        match command {
            Command::Encrypt => show!(encrypt("t.plain").column("t.sealed"), both, slowly),
            Command::EncryptWithOldKey => show!(encrypt("t.plain"), old_only, slowly),
            Command::Decrypt => show!(DecryptColumns::new("test"), both, slowly),
            Command::Rotate => show!(rotate, both, slowly),
            Command::RotateAtomically => show!(rotate.atomic(), both, slowly),
            Command::Repair => show!(rotate.repair(), both, slowly),
            Command::Retire => show!(RetireKey::new(old.checksum()), both),
            Command::PurgeWithOldKey => show!(PurgeUnreadable::new("test"), old_only),
            Command::Forget => Box::pin(ForgetKey::new(oldest.checksum()).preview(pool)).await,
            Command::Recover => show!(RecoverValues::new("test"), both, slowly),
            Command::Relabel => {
                show!(RelabelColumn::new("test", "t.moved", "t.sealed"), both, slowly)
            }
            Command::Register => show!(RegisterColumn::new("test", "t.plain", "t.plain"), both),
            Command::Bind => show!(BindValues::new("test"), both, slowly),
            Command::Rebind => show!(RebindValues::all("test", "t.bound"), both, slowly),
            Command::Guard => show!(GuardColumns::new("test"), both),
            Command::Unguard => show!(GuardColumns::new("test").remove(), both),
            Command::Index => show!(IndexColumns::new("test"), both),
            Command::Verify => show!(Verify::new(), both, slowly),
            Command::Manage => show!(ManageKeys::new().root_key(key()), old_only),
            // The owner has no value, so every value must still come through.
            Command::Erase => {
                Box::pin(Erase::new("user", 0).allow("no-secret").catalog_only().preview(pool))
                    .await
            }
            Command::PurgeErased => show!(PurgeUnreadable::new("test").erased(), both),
            Command::Reconcile => show!(Reconcile::new(), both, slowly),
        }
    }

    /// Returns how many of the two reached their goal.
    async fn play(&self, seed: u64) -> usize {
        let pools = [self.db.connect().await, self.db.connect().await];
        let first = self.preview(self.pair[0], &pools[0]).await;
        let second = self.preview(self.pair[1], &pools[1]).await;
        let run = async |preview: Result<Preview<'_>, _>, delay| {
            tokio::time::sleep(Duration::from_millis(delay)).await;
            Box::pin(preview?.run()).await
        };
        let outcomes: [Result<Report, migration::Error>; 2] =
            tokio::join!(run(first, 0), run(second, Seeded(seed).below(300))).into();
        let story = format!("seed {seed}: {:?}: {outcomes:#?}", self.pair);
        let mut keys = self.keys.to_vec();
        for outcome in &outcomes {
            match outcome {
                Ok(report) => keys.retain(|key| {
                    let is_given_up = |list: &[_]| list.contains(&key.checksum());
                    !is_given_up(&report.safe_to_delete) && !is_given_up(&report.forgotten)
                }),
                Err(error) => {
                    assert!(!error.obstacles().is_empty() || is_incomplete(error), "{story}")
                }
            }
        }
        self.check(&keys, &story).await;
        for pool in pools {
            pool.close().await.unwrap();
        }
        outcomes.iter().filter(|outcome| outcome.is_ok()).count()
    }

    /// Each value opens with the keys that remain, and its column is in the catalog.
    async fn check(&self, keys: &[Key], story: &str) {
        let db = self.db;
        let catalog = db.rows("SELECT column_name FROM dbcrypt_columns").await;
        if self.is_erasable() && catalog.iter().any(|name| name == "bound") {
            // Only dbcrypt can open the inner layer, since the secrets are in its memory.
            let keyring = ring(&Vec::from_iter(keys));
            let rebind = RebindValues::all("test", "t.bound").keys(keyring.clone()).catalog_only();
            let _ = Box::pin(rebind.run(db)).await;
            let decrypt =
                DecryptColumns::new("test").column("t.bound").keys(keyring).catalog_only();
            Box::pin(decrypt.run(db)).await.unwrap_or_else(|error| panic!("{error}: {story}"));
        }
        for column in ["plain", "sealed", "bound", "moved"] {
            let labels = [format!("t.{column}"), "t.sealed".into()];
            let open = |stored: &str| {
                let under =
                    |key| labels.iter().find_map(|label| by_the_format::open(key, label, stored));
                keys.iter().find_map(under)
            };
            let cells = db.rows(&format!("SELECT {column} FROM t ORDER BY id")).await;
            assert_eq!(cells.len(), ROWS as usize, "{story}");
            for (id, cell) in (1..).zip(cells) {
                let is_empty =
                    column == "moved" && !(id == 1 && self.pair.contains(&Command::Relabel));
                let innermost =
                    std::iter::successors(Some(cell.clone()), |layer| open(layer)).last();
                // A bound value has its owner in front.
                let expected = if is_empty { "NULL".into() } else { format!("v{id}") };
                assert!(
                    innermost.unwrap().ends_with(&expected),
                    "{column} of row {id} is lost: {story}"
                );
                // Decrypting takes one layer off a value that was encrypted twice.
                let is_inner = id == 2 && self.pair.contains(&Command::Repair);
                let is_known = catalog.iter().any(|name| name == column);
                assert!(
                    is_known || is_inner || !cell.starts_with("dbcrypt-"),
                    "{column} left the catalog: {story}"
                );
            }
        }
        assert_eq!(db.count("dbcrypt_work WHERE job = 'operations'").await, 0, "{story}");
    }
}

fn is_incomplete(error: &migration::Error) -> bool {
    matches!(error, migration::Error::Incomplete(_))
}

async fn no_two_commands_harm_each_other(db: TestDb) {
    let commands: Vec<_> = <Command as sea_orm::Iterable>::iter().collect();
    let (count, mut finished, mut started) = (commands.len(), 0, 0);
    // Each run of `count` seeds has every command once as the first, and once as the second.
    for seed in seeds("DBCRYPT_TEST_PAIRS", count as u64) {
        let (round, first) = (seed as usize / count, seed as usize % count);
        let pair = [commands[first], commands[(first * 5 + 2 + round) % count]];
        let stage = Stage { db: &db, keys: [key(), key(), key()], pair };
        stage.set().await;
        finished += Box::pin(stage.play(seed)).await;
        started += 2;
        db.sql("DROP TABLE t").await;
        db.drop_state().await;
    }
    println!("{finished} of {started} commands reached their goal");
    assert!(finished * 3 >= started, "only {finished} of {started} commands reached their goal");
}
