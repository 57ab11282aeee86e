//! The harness and entities that dbcrypt's tests share.
//!
//! Besides the URLs of the two servers, these variables add tests:
//!
//! | Variable | Adds |
//! |---|---|
//! | `DBCRYPT_TEST_MYSQL_FILES` | That MariaDB's data directory, to search it for plaintext |
//! | `DBCRYPT_TEST_PGBOUNCER_PORT` | A PgBouncer in transaction mode, before that PostgreSQL |
//! | `DBCRYPT_TEST_PYJWT` | A Python with PyJWT, to check a token independently |
//! | `DBCRYPT_TEST_CRYPTOGRAPHY` | A Python with `cryptography`, to run the format page's reader |
//! | `DBCRYPT_TEST_AGE` | The `age` command, to open a file independently |
//! | `DBCRYPT_TEST_TOOLS` | A directory with `vault`, `bao`, `aws`, `moto_server` and `sops`, for root keys and the manual's shell recipes. They also need `sqlite3` and `age` |
//! | `DBCRYPT_TEST_SERVERS` | A directory with `mysql/bin`, `postgres13/bin` and `postgres18/bin`, for the tests that start, replicate and crash servers of their own. They also need MariaDB installed |
//! | `DBCRYPT_TEST_KILLS=50` | The full count of `kill -9`s for each database; the default is 6 |
//! | `DBCRYPT_TEST_MANAGED_KILLS=10` | The full count of managed rotations that are killed at each step; the default is 1 |
//! | `DBCRYPT_TEST_SCHEMAS=1000` | The full count of random schemas; the default is 20 |
//! | `DBCRYPT_TEST_HISTORIES=1000` | The full count of rotations among random actors; the default is 15 |
//! | `DBCRYPT_TEST_DUPLICATES=200` | The full count of histories in which duplicates race a rotation; the default is 3 |
//! | `DBCRYPT_TEST_KEYRINGS=300` | The full count of histories with kept keys and wrong keyrings; the default is 4 |
//! | `DBCRYPT_TEST_PAIRS=484` | Every ordered pair of commands, run at once; the default is 22 |
//! | `DBCRYPT_TEST_ERASURES=100` | The full count of histories with erasures, kills and restores; the default is 2 |
//! | `DBCRYPT_TEST_MANAGED=100` | The full count of histories with managed keys; the default is 3 |
//! | `DBCRYPT_TEST_QUERIES=5000` | The full count of random queries through a checked connection; the default is 150 |
//! | `DBCRYPT_TEST_SEARCHES=5000` | The full count of random searches in each state of a table; the default is 100 |
//! | `DBCRYPT_TEST_FIRST_SEED` | Where those nine start, to repeat a failure or split a run |
//! | `DBCRYPT_TEST_RELEASES` | The releases' programs, as `.ci/releases DIRECTORY` builds them |

mod database;
pub mod entities;
mod logs;
mod macros;
mod schema;

pub use database::{TestDb, run};
pub use logs::Logs;

use dbcrypt::{Key, Keyring, StatementError};
use sea_orm::{DbErr, SqlErr};

pub const STATE_TABLES: [&str; 7] = [
    "dbcrypt_fields",
    "dbcrypt_keys",
    "dbcrypt_columns",
    "dbcrypt_instances",
    "dbcrypt_audit",
    "dbcrypt_work",
    "dbcrypt_schema",
];

pub const STORE_TABLES: [&str; 3] =
    ["dbcrypt_secret_sets", "dbcrypt_secret_changes", "dbcrypt_secrets"];

/// The variable `DBCRYPT_TEST_<name>`. A test that reads one is ignored while it is not set.
pub fn provided(name: &str) -> String {
    let variable = format!("DBCRYPT_TEST_{name}");
    std::env::var(&variable).expect(&variable)
}

pub fn key() -> Key {
    Key::generate().unwrap()
}

pub fn ring(keys: &[&Key]) -> Keyring {
    Keyring::new(keys[0].clone(), keys[1..].iter().copied().cloned()).unwrap()
}

/// Asserts that a result is an error whose text has all of these parts.
#[track_caller]
pub fn assert_fails<T, E: std::fmt::Display>(result: Result<T, E>, parts: &[&str]) -> E {
    let Err(error) = result else { panic!("expected an error with {parts:?}") };
    assert_has(&error.to_string(), parts);
    error
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "expected {part:?} in:\n{text}");
    }
}

/// Asserts that dbcrypt made a statement fail, for this cause.
#[track_caller]
pub fn assert_refused<T>(result: Result<T, DbErr>, cause: StatementError) -> DbErr {
    let Err(error) = result else { panic!("expected a statement to fail with {cause:?}") };
    assert_eq!(StatementError::from_db_err(&error), Some(cause), "{error:?}");
    error
}

#[track_caller]
pub fn assert_duplicate<T>(outcome: Result<T, DbErr>) {
    let error = outcome.err().expect("a duplicate got in");
    assert!(matches!(error.sql_err(), Some(SqlErr::UniqueConstraintViolation(_))), "{error}");
}

/// Polls until something has happened.
pub async fn eventually(mut has_happened: impl AsyncFnMut() -> bool) {
    for _ in 0..600 {
        if has_happened().await {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(50)).await;
    }
    panic!("it never happened");
}

fn memory_kib(process: &str, figure: &str) -> u64 {
    let text = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let number = |line: &str| line.strip_prefix(figure)?.split_whitespace().nth(1)?.parse().ok();
    text.lines().find_map(number).unwrap_or(0)
}

/// A figure that Linux reports of this process, such as `VmRSS`.
pub fn own_memory_kib(figure: &str) -> u64 {
    memory_kib("self", figure)
}

/// Waits for a process to end, and returns its peak resident memory as Linux reports it.
pub async fn peak_memory_kib(child: &mut tokio::process::Child) -> u64 {
    let (process, mut peak) = (child.id().unwrap().to_string(), 0);
    while child.try_wait().unwrap().is_none() {
        peak = peak.max(memory_kib(&process, "VmHWM"));
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    peak
}

/// A small generator whose sequence depends on its seed alone.
pub struct Seeded(pub u64);

impl Seeded {
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 =
            self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) % bound
    }
}
