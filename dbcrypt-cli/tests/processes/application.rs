//! An application for the other tests to start, as this very binary.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use dbcrypt::sealed::KeyListener;
use dbcrypt::{Init, Key, Keyring};
use dbcrypt_test_support::Seeded;
use dbcrypt_test_support::entities::link;
use sea_orm::{
    ActiveModelTrait, ConnectOptions, Database, DatabaseConnection, DbErr, EntityTrait,
    IntoActiveModel, Set,
};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Child;

use crate::{Cli, Output, list};

pub const ROWS: i32 = 1200;
const GALERA: &str = "DBCRYPT_TEST_GALERA_PORTS";

pub fn command(name: &str) -> Cli {
    command_of(std::env::current_exe().unwrap(), name)
}

/// `program` is this test binary, as any release built it.
pub fn command_of(program: impl AsRef<std::ffi::OsStr>, name: &str) -> Cli {
    let arguments = ["application::main", "--exact", "--ignored", "--nocapture", "--quiet"];
    Cli::new(program)
        .args(arguments)
        .env("APPLICATION", name)
        .env(GALERA, std::env::var_os(GALERA).unwrap_or_default())
}

/// Waits until the application says that it has got this far.
pub async fn reach(child: &mut Child, stage: &str) {
    let mut lines = BufReader::new(child.stderr.as_mut().unwrap()).lines();
    let mut seen = String::new();
    while let Some(line) = lines.next_line().await.unwrap() {
        if line == stage {
            return;
        }
        seen += &line;
    }
    panic!("the application ended before `{stage}`: {seen}");
}

/// Starts an application that reads all rows and writes those whose ID has this parity.
pub async fn start(url: &str, parity: u64, keys: &[&Key]) -> Child {
    let mut child = command(&format!("web-{parity}"))
        .env("DATABASE_URL", url)
        .env("DBCRYPT_KEYS", list(keys))
        .spawn();
    reach(&mut child, "ready").await;
    child
}

/// Stops it, and applies its own log of committed writes to `expected`.
pub async fn stop(mut child: Child, expected: &mut BTreeMap<i32, link::Model>) {
    drop(child.stdin.take());
    let output = Output::of(child).await.check(0, &["write "]);
    for line in output.stdout.lines().filter_map(|line| line.strip_prefix("write ")) {
        match serde_json::from_str(line).unwrap() {
            (id, Some(link)) => expected.insert(id, link),
            (id, None) => expected.remove(&id),
        };
    }
}

fn number(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().unwrap())
}

#[test]
#[ignore = "not a test: the other tests start it as a process"]
fn main() {
    let Ok(name) = std::env::var("APPLICATION") else { return };
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let (keyring, url) = match std::env::var("UNLOCK_AT") {
            Ok(address) => {
                let listener = KeyListener::bind(&address.parse().unwrap()).await.unwrap();
                eprintln!("waiting");
                let url = std::env::var("DATABASE_URL").unwrap();
                let unlock = |master: &_| {
                    Ok((Some(Keyring::from_env_with(master)?), master.unseal_url(&url)?))
                };
                listener.wait(Duration::from_secs(60), unlock).await.unwrap()
            }
            Err(_) => (None, dbcrypt::sealed::database_url().unwrap()),
        };
        let mut options = ConnectOptions::new(url);
        options.map_sqlx_sqlite_opts(|options| options.busy_timeout(Duration::from_secs(30)));
        let db = Database::connect(options).await.unwrap();
        let init = Init::new().name(&name).lease(Duration::from_secs(number("LEASE").unwrap_or(3)));
        let init = number("ROTATE_EVERY")
            .map(Duration::from_secs)
            .into_iter()
            .fold(init, Init::rotate_every);
        match keyring {
            Some(keyring) => init.run(&db, keyring).await.unwrap(),
            None => init.run_from_env(&db).await.unwrap(),
        }
        match name.strip_prefix("web-") {
            Some(parity) => serve(&db, parity.parse().unwrap()).await,
            None if name == "idle" => {
                eprintln!("ready");
                tokio::task::spawn_blocking(|| std::io::stdin().lines().count()).await.unwrap();
            }
            None => println!(
                "read {}",
                link::Entity::find_by_id(1).one(&db).await.unwrap().unwrap().oauth_access_token
            ),
        }
        dbcrypt::shutdown().await;
    });
}

/// Any failed read or write ends the process with an error. It stops when its input closes.
async fn serve(db: &DatabaseConnection, parity: u64) {
    let stop = Arc::new(AtomicBool::new(false));
    let flag = stop.clone();
    std::thread::spawn(move || {
        flag.store(std::io::stdin().lines().count() == 0, Ordering::Relaxed)
    });
    let (mut random, mut log) = (Seeded(std::process::id().into()), Vec::new());
    let is_on_galera = std::env::var_os(GALERA).is_some_and(|ports| !ports.is_empty());
    while !stop.load(Ordering::Relaxed) {
        match read_and_write(db, &mut random, parity).await {
            // Galera aborts a write that collides with another node's, and expects it again.
            Err(error) if is_on_galera && error.to_string().contains("Deadlock") => continue,
            outcome => log.push(outcome.unwrap()),
        }
        if log.len() == 5 {
            eprintln!("ready");
        }
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
    log.iter().for_each(|write| println!("write {}", serde_json::to_string(write).unwrap()));
}

/// Returns the row's ID, and what it holds now.
async fn read_and_write(
    db: &DatabaseConnection,
    random: &mut Seeded,
    parity: u64,
) -> Result<(i32, Option<link::Model>), DbErr> {
    let writers = number("WRITERS").unwrap_or(2);
    let id = (random.below(ROWS as u64 / writers + 20) * writers + parity + 1) as i32;
    link::Entity::find_by_id(random.below(ROWS as u64) as i32).one(db).await?;
    let written = match (link::Entity::find_by_id(id).one(db).await?, random.below(4)) {
        (None, _) => link::sample(id),
        (Some(_), 0) => return link::Entity::delete_by_id(id).exec(db).await.map(|_| (id, None)),
        (Some(link), action) => {
            let mut link = link.into_active_model();
            match action {
                1 => link.oauth_refresh_token = Set(None),
                _ => link.oauth_access_token = Set(format!("written-{}", random.below(1 << 30))),
            }
            return Ok((id, Some(link.update(db).await?)));
        }
    };
    Ok((id, Some(written.into_active_model().insert(db).await?)))
}
