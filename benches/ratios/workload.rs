//! A table with two secrets to a row, and the `dbcrypt` binary.

use std::process::Stdio;

use dbcrypt::Keyring;
use dbcrypt_test_support::{TestDb, key};
use sea_orm::{ConnectOptions, Database, DatabaseConnection, EntityTrait};
use tokio::process::{Child, Command};

macro_rules! entity {
    ($module:ident, $table:literal, $($attribute:meta)?) => {
        pub mod $module {
            use sea_orm::entity::prelude::*;

            #[dbcrypt::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[sea_orm(table_name = $table)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i32,
                $(#[$attribute])?
                pub a: String,
                $(#[$attribute])?
                pub b: String,
            }

            #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}

            pub fn row(id: usize, size: usize) -> ActiveModel {
                let text = format!("{id:08}").repeat(size / 8);
                Model { id: id as i32, a: text.clone(), b: text }.into()
            }
        }
    };
}

entity!(secret, "secrets", encrypted);
entity!(owned, "owned", encrypted(bound_to = "id", pad = 32));
entity!(bound, "bound_secrets", encrypted(bound_to = "id"));
entity!(erasable, "erasable_secrets", encrypted(bound_to = "id", erasable = "row"));
entity!(plain, "plain",);

/// With the drivers' defaults, where the harness gives up durability.
pub async fn connect(db: &TestDb) -> DatabaseConnection {
    Database::connect(ConnectOptions::new(&db.url).sqlx_logging(false).to_owned()).await.unwrap()
}

pub async fn create(db: &TestDb, table: &str) {
    let text = db.pick("text", "text", "mediumtext");
    db.sql(&format!("DROP TABLE IF EXISTS {table}")).await;
    db.sql(&format!(
        "CREATE TABLE {table} (id integer PRIMARY KEY, a {text} NOT NULL, b {text} NOT NULL)"
    ))
    .await;
}

/// Fills `secrets` under the keys in force. The first rows are encrypted here, and then copied.
pub async fn fill(db: &TestDb, rows: usize, size: usize) {
    create(db, "secrets").await;
    let present = rows.min((1 << 20) / size).min(5000);
    secret::Entity::insert_many((1..=present).map(|id| secret::row(id, size)))
        .exec_without_returning(db.db())
        .await
        .unwrap();
    multiply(db, present, rows).await;
}

/// Copies the rows of `secrets` until there are enough.
pub async fn multiply(db: &TestDb, mut present: usize, rows: usize) {
    while present < rows {
        let copies = present.min(rows - present).min(500_000);
        db.sql(&format!("INSERT INTO secrets SELECT id + {present}, a, b FROM secrets WHERE id <= {copies} ORDER BY id")).await;
        present += copies;
    }
    settle(db).await;
}

/// Lets the server finish the last measurement's deferred work, so that the next does not pay for it.
pub async fn settle(db: &TestDb) {
    match db.pick(0, 1, 2) {
        0 => {}
        1 => {
            db.sql("VACUUM ANALYZE secrets").await;
            db.sql("CHECKPOINT").await;
        }
        _ => {
            db.sql("ANALYZE TABLE secrets").await;
            let backlog = "SELECT CAST(count AS SIGNED) FROM information_schema.innodb_metrics WHERE name = 'trx_rseg_history_len'";
            dbcrypt_test_support::eventually(async || db.value(backlog).await == "0").await;
        }
    }
}

pub fn next_keys(current: &Keyring) -> Keyring {
    Keyring::new(key(), [current.first().clone()]).unwrap()
}

/// Whose programs run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    Current,
    First,
    Second,
}

impl Release {
    /// This one and the first release, in an order that alternates with `round`.
    pub fn both(round: usize) -> [Self; 2] {
        Self::First.and_current(round)
    }

    pub fn and_current(self, round: usize) -> [Self; 2] {
        if round.is_multiple_of(2) { [self, Self::Current] } else { [Self::Current, self] }
    }

    /// A program that `benches/build` has made.
    pub fn program(self, name: &str, db: &TestDb) -> Command {
        let directory = std::env::var("BENCH_PROGRAMS").expect("BENCH_PROGRAMS");
        let prefix = ["", "first-", "second-"][self as usize];
        let mut command = Command::new(format!("{directory}/{prefix}{name}"));
        command.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", db.key.expose_base64());
        command.stdout(Stdio::piped()).stderr(Stdio::null());
        command
    }
}

/// Runs a program that must succeed, and returns its output.
pub async fn output(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Records `secrets` alone in the catalog, since the first release refuses a bound column.
pub async fn init(db: &TestDb, connection: &DatabaseConnection, keys: &Keyring) {
    dbcrypt::init(connection, keys.clone()).await.unwrap();
    db.sql("DELETE FROM dbcrypt_columns WHERE table_name <> 'secrets'").await;
}

/// Starts `dbcrypt rotate` from the second key to the first.
pub fn rotate(
    db: &TestDb,
    release: Release,
    [new, old]: [&Keyring; 2],
    arguments: &[&str],
) -> Child {
    let keys = format!("{},{}", new.first().expose_base64(), old.first().expose_base64());
    let mut command = release.program("dbcrypt", db);
    command
        .args(["rotate", "--yes", "--json"])
        .args(arguments)
        .env("DBCRYPT_KEYS", keys)
        .spawn()
        .unwrap()
}
