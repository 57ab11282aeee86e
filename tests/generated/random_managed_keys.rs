//! Two commands at once on a managed database, beside an instance. After each
//! step every value reads with the root key alone, and only a stored key has written.
//!
//! `DBCRYPT_TEST_MANAGED=100` is the full count.

use std::time::Duration;

use dbcrypt::{Checksum, Key, KeyScope, RootKey};

use crate::managed::{assert_reads, generate, init, instance, started, write};
use crate::prelude::*;

database_tests!(every_value_stays_under_a_stored_key);

const STEPS: u64 = 4;

#[derive(Clone, Copy, Debug, EnumIter)]
enum Command {
    Generate,
    GenerateIfDue,
    Rotate,
    RotateToAStrayKey,
    Rewrap,
    Forget,
    Retire,
    Recover,
    Purge,
    PurgeWithAStrayKey,
    Manage,
    Unmanage,
}

struct History<'a> {
    db: &'a TestDb,
    roots: [Key; 2],
    random: Seeded,
    instance: KeyScope,
    rows: i32,
    log: Vec<String>,
}

fn either(roots: &[Key; 2]) -> RootKey {
    RootKey::from(roots[0].clone()).or(roots[1].clone().into())
}

impl History<'_> {
    async fn run(
        &self,
        command: Command,
        subject: Checksum,
        choice: usize,
    ) -> Result<Report, migration::Error> {
        let (db, root) = (self.db, either(&self.roots));
        macro_rules! run {
            ($operation:expr) => {
                Box::pin($operation.run(db)).await
            };
        }
        match command {
            Command::Generate => run!(generate(root)),
            Command::GenerateIfDue => run!(generate(root).if_older_than(Duration::from_secs(8))),
            Command::Rotate => run!(RotateKeys::new("test").root_key(root)),
            Command::RotateToAStrayKey => {
                let keys = ExportKeys::new().root_key(root).run(db).await?;
                run!(RotateKeys::new("test").keys(keys.with_first(key())?))
            }
            Command::Rewrap => run!(RewrapKeys::new(self.roots[choice].clone()).root_key(root)),
            Command::Forget => run!(ForgetKey::new(subject).root_key(root)),
            Command::Retire => run!(RetireKey::new(subject).root_key(root)),
            Command::Recover => run!(RecoverValues::new("test").root_key(root)),
            Command::Purge => run!(PurgeUnreadable::new("test").root_key(root)),
            Command::PurgeWithAStrayKey => run!(PurgeUnreadable::new("test").keys(key().into())),
            Command::Manage => run!(ManageKeys::new().keys(key().into()).root_key(root)),
            Command::Unmanage => run!(ManageKeys::new().keys(key().into()).remove()),
        }
    }

    async fn step(&mut self, first: Command) {
        let commands: Vec<_> = <Command as sea_orm::Iterable>::iter().collect();
        let second = commands[self.random.below(commands.len() as u64) as usize];
        let keys =
            self.db.rows("SELECT checksum FROM dbcrypt_managed_keys ORDER BY key_number").await;
        let subject = keys[self.random.below(keys.len() as u64) as usize].parse().unwrap();
        let (choice, delay) = (self.random.below(2) as usize, self.random.below(6000));
        let later = async {
            let delay = if matches!(first, Command::Generate) { delay } else { delay / 50 };
            tokio::time::sleep(Duration::from_millis(delay)).await;
            write(&self.instance, self.rows + 1).await.unwrap();
            self.run(second, subject, choice).await
        };
        let outcomes = tokio::join!(self.run(first, subject, choice), later);
        self.log.push(format!("{first:?} and {second:?} on {subject}: {outcomes:?}"));
        self.rows += 1;
        if self.random.below(3) == 0 {
            self.instance.close().await;
            self.instance = instance(self.db, init(either(&self.roots))).await;
        }
    }

    async fn check(&self) {
        println!("{}", self.log.last().unwrap());
        assert_reads(&self.instance, self.rows).await;
        let fresh = instance(self.db, init(either(&self.roots)).read_only()).await;
        assert_reads(&fresh, self.rows).await;
        let unstored = "dbcrypt_keys WHERE retired_at IS NULL AND checksum NOT IN (SELECT checksum FROM dbcrypt_managed_keys)";
        assert_eq!(self.db.count(unstored).await, 0);
        assert_eq!(
            self.db.rows("SELECT DISTINCT root_key FROM dbcrypt_managed_keys").await.len(),
            1
        );
    }
}

async fn every_value_stays_under_a_stored_key(db: TestDb) {
    let commands: Vec<_> = <Command as sea_orm::Iterable>::iter().collect();
    for seed in seeds("DBCRYPT_TEST_MANAGED", 3) {
        let roots = [key(), key()];
        let instance = started(&db, init(either(&roots))).await;
        let log = vec![format!("seed {seed}")];
        let mut history = History { db: &db, roots, random: Seeded(seed), instance, rows: 3, log };
        // Three seeds have every command once as the first, after a rotation.
        let firsts =
            (0..STEPS).map(|step| commands[((seed + 3 * step) % commands.len() as u64) as usize]);
        for first in [Command::Generate].into_iter().chain(firsts) {
            Box::pin(history.step(first)).await;
            Box::pin(history.check()).await;
        }
        let finish = generate(either(&history.roots)).if_older_than(Duration::from_secs(3600));
        Box::pin(finish.run(&db)).await.unwrap();
        assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NULL").await, 1);
        history.instance.close().await;
        db.sql("DROP TABLE user_links").await;
        db.drop_state().await;
    }
}
