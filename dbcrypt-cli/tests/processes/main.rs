//! Tests with real processes: the `dbcrypt` binary, and applications beside it.

#![cfg(unix)]
#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod annotating;
mod application;
mod commands;
mod crashing;
mod erasure;
mod first_release;
mod galera;
mod key_custody;
mod key_stores;
mod killing;
mod live_rotation;
mod managed_commands;
mod managed_rotation;
mod masking;
mod memory;
mod monitoring;
mod mysql_replicas;
mod newcomers;
mod own_server;
mod owners;
mod recipes;
mod remedies;
mod replicas;
mod scheduling;
mod second_release;
mod servers;
mod showing;
mod slips;
mod stock_servers;

use std::process::Stdio;
use std::time::Duration;

use dbcrypt::Key;
use dbcrypt_test_support::{TestDb, assert_has, provided};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

/// A command with nothing of the test's environment.
pub struct Cli(Command);

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn list(keys: &[&Key]) -> String {
    keys.iter().map(|key| key.expose_base64()).collect::<Vec<_>>().join(",")
}

/// `dbcrypt` with these space-separated arguments.
pub fn dbcrypt(arguments: &str) -> Cli {
    Cli::new(env!("CARGO_BIN_EXE_dbcrypt")).args(arguments.split_whitespace())
}

/// The same, on a database and with keys.
pub fn on(db: &TestDb, keys: &[&Key], arguments: &str) -> Cli {
    dbcrypt(arguments).env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(keys))
}

/// The same, on a database and with a root key alone.
pub fn rooted(db: &TestDb, root: &Key, arguments: &str) -> Cli {
    dbcrypt(arguments).env("DATABASE_URL", &db.url).env("DBCRYPT_ROOT_KEY", root.expose_base64())
}

impl Cli {
    pub fn new(program: impl AsRef<std::ffi::OsStr>) -> Self {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap_or_default())
            .kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        Self(command)
    }

    pub fn args(
        mut self,
        arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>,
    ) -> Self {
        self.0.args(arguments);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<std::ffi::OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn within(mut self, directory: impl AsRef<std::path::Path>) -> Self {
        self.0.current_dir(directory);
        self
    }

    pub fn spawn(mut self) -> Child {
        self.0.spawn().unwrap()
    }

    pub async fn with_input(self, input: &str) -> Output {
        let mut child = self.spawn();
        // It may exit without reading.
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes()).await;
        Output::of(child).await
    }

    /// Asserts the exit code, and that the output has these parts.
    pub async fn expect(self, code: i32, parts: &[&str]) -> Output {
        self.with_input("").await.check(code, parts)
    }
}

impl Output {
    pub async fn of(child: Child) -> Self {
        let output = tokio::time::timeout(Duration::from_secs(240), child.wait_with_output())
            .await
            .unwrap()
            .unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap_or(-1),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    pub fn all(&self) -> String {
        format!("{}{}", self.stdout, self.stderr)
    }

    #[track_caller]
    pub fn check(self, code: i32, parts: &[&str]) -> Self {
        assert_eq!(self.code, code, "{}", self.all());
        assert_has(&self.all(), parts);
        self
    }

    /// The first command, option or statement that it prints in backticks and that starts so.
    #[track_caller]
    pub fn advice(&self, start: &str) -> String {
        let all = self.all();
        let found = all.split('`').skip(1).step_by(2).find(|quoted| quoted.starts_with(start));
        found.unwrap_or_else(|| panic!("no advice starts with {start:?} in:\n{all}")).into()
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap()
    }
}

/// Fills `user_links` as an application that has since stopped.
pub async fn seed(db: &TestDb, rows: i32) {
    dbcrypt::testing::with_keys(db.keys(), db.with_links(rows)).await;
}

/// A program of a release, such as `first` and `dbcrypt`.
pub fn released(release: &str, program: &str) -> String {
    format!("{}/{release}/{program}", provided("RELEASES"))
}

/// The URL of the same database on another port.
pub fn at_port(db: &TestDb, port: &str) -> String {
    let mut url: url::Url = db.url.parse().unwrap();
    url.set_port(port.parse().ok()).unwrap();
    url.into()
}

pub async fn signal(child: &Child, name: &str) {
    Cli::new("sh")
        .args(["-c", &format!("kill -{name} {}", child.id().unwrap())])
        .expect(0, &[])
        .await;
}
