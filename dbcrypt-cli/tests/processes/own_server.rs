//! A server for one test, which may configure it, replicate it or crash it.
//!
//! `DBCRYPT_TEST_SERVERS` has the folders `mysql`, `postgres13` and `postgres18`, each with a `bin`.
//! MariaDB is the system's.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use dbcrypt::Key;
use dbcrypt_test_support::{eventually, provided};
use sea_orm::{ConnectOptions, ConnectionTrait, Database, DatabaseConnection, DbErr, Statement};

use crate::{Cli, dbcrypt, list};

#[derive(Clone, Copy, PartialEq)]
pub enum Product {
    MariaDb,
    MySql,
    Postgres(u32),
}

/// It is killed when it is dropped.
pub struct OwnServer {
    pub product: Product,
    pub port: u16,
    options: Vec<String>,
    directory: tempfile::TempDir,
    process: Option<Child>,
}

/// Neither server runs as root. This is `nobody`.
const UNPRIVILEGED: u32 = 65534;

/// The role of `add_owner`, as a URL has it.
const OWNER: &str = "owner:p%2Fw";

impl OwnServer {
    /// Starts it with an empty database `app`. `PORT` in an option stands for its port.
    pub async fn start(product: Product, options: &[&str]) -> Self {
        let mut server = Self::install(product, options);
        server.resume().await;
        let create = "CREATE DATABASE app";
        match product {
            Product::Postgres(_) => server.sql_in("postgres", create).await,
            _ => {
                server
                    .sql_in("mysql", &format!("SET sql_log_bin = 0; {create}; SET sql_log_bin = 1"))
                    .await
            }
        }
        .unwrap();
        server
    }

    fn install(product: Product, options: &[&str]) -> Self {
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let directory = tempfile::tempdir().unwrap();
        std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
        let options =
            options.iter().map(|option| option.replace("PORT", &port.to_string())).collect();
        let server = Self { product, port, options, directory, process: None };
        let data = format!("--datadir={}/data", server.directory.path().display());
        let output = match product {
            Product::MariaDb => server
                .command("mariadb-install-db")
                .args(["--no-defaults", &data])
                .args([
                    "--auth-root-authentication-method=normal",
                    "--skip-test-db",
                    "--innodb-log-file-size=8M",
                ])
                .output(),
            Product::MySql => server
                .command("mysqld")
                .args(["--no-defaults", &data, "--initialize-insecure"])
                .output(),
            Product::Postgres(_) => server
                .command("initdb")
                .args("-D data -N -A trust -U postgres -E UTF8 --no-locale".split(' '))
                .output(),
        };
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        server
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(match self.product {
            Product::MariaDb => program.into(),
            Product::MySql => format!("{}/mysql/bin/{program}", provided("SERVERS")),
            Product::Postgres(major) => {
                format!("{}/postgres{major}/bin/{program}", provided("SERVERS"))
            }
        });
        if self.directory.path().metadata().unwrap().uid() == 0 {
            command.uid(UNPRIVILEGED).gid(UNPRIVILEGED);
        }
        command
            .current_dir(&self.directory)
            .env("PATH", "/usr/sbin:/usr/bin:/bin")
            .env("TMPDIR", self.directory.path());
        command
    }

    pub async fn resume(&mut self) {
        let (home, port) = (self.directory.path().display(), self.port);
        let mysql = format!(
            "--no-defaults --datadir={home}/data --socket={home}/socket --bind-address=127.0.0.1 --port={port} \
             --server-id={port} --character-set-server=utf8mb4 --innodb-buffer-pool-size=32M"
        );
        let (program, arguments, database) = match self.product {
            Product::MariaDb => ("mariadbd", format!("{mysql} --innodb-log-file-size=8M"), "mysql"),
            Product::MySql => ("mysqld", format!("{mysql} --mysqlx=OFF"), "mysql"),
            Product::Postgres(_) => {
                ("postgres", format!("-D data -h 127.0.0.1 -p {port} -k {home}"), "postgres")
            }
        };
        let mut command = self.command(program);
        command
            .args(arguments.split_whitespace())
            .args(&self.options)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        self.process = Some(command.spawn().unwrap());
        eventually(async || self.sql_in(database, "SELECT 1").await.is_ok()).await;
    }

    /// Ends it at once, so that it writes nothing more.
    pub fn crash(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        // On this signal PostgreSQL ends its children in the same way.
        let signal = if matches!(self.product, Product::Postgres(_)) { "QUIT" } else { "KILL" };
        let _ =
            Command::new("sh").args(["-c", &format!("kill -{signal} {}", process.id())]).status();
        let _ = process.wait();
    }

    fn url_of(&self, user: Option<&str>, database: &str) -> String {
        let is_postgres = matches!(self.product, Product::Postgres(_));
        let (scheme, admin) =
            if is_postgres { ("postgres", "postgres") } else { ("mysql", "root") };
        format!("{scheme}://{}@127.0.0.1:{}/{database}", user.unwrap_or(admin), self.port)
    }

    async fn connect_to(&self, database: &str) -> Result<DatabaseConnection, DbErr> {
        let mut options = ConnectOptions::new(self.url_of(None, database));
        options.acquire_timeout(Duration::from_secs(10));
        Database::connect(options).await
    }

    pub async fn connect(&self) -> DatabaseConnection {
        self.connect_to("app").await.unwrap()
    }

    pub async fn connect_as_owner(&self) -> DatabaseConnection {
        Database::connect(self.url_of(Some(OWNER), "app")).await.unwrap()
    }

    async fn sql_in(&self, database: &str, sql: &str) -> Result<(), DbErr> {
        self.connect_to(database).await?.execute_unprepared(sql).await.map(drop)
    }

    /// Runs statements as the administrator.
    pub async fn sql(&self, sql: &str) {
        self.sql_in("app", sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }

    /// The number of rows in `from`, or 0 if there is no such table yet.
    pub async fn count(&self, from: &str) -> i64 {
        let db = self.connect().await;
        let query = Statement::from_string(
            db.get_database_backend(),
            format!("SELECT count(*) FROM {from}"),
        );
        db.query_one_raw(query)
            .await
            .ok()
            .flatten()
            .map_or(0, |row| row.try_get_by_index(0).unwrap())
    }

    /// Makes the role `owner`, which has every right in `app` and no other.
    pub async fn add_owner(&self) {
        self.sql(match self.product {
            Product::Postgres(_) => "CREATE ROLE owner LOGIN PASSWORD 'p/w'; ALTER DATABASE app OWNER TO owner; GRANT ALL ON ALL TABLES IN SCHEMA public TO owner",
            _ => "CREATE USER owner@'127.0.0.1' IDENTIFIED BY 'p/w'; GRANT ALL ON app.* TO owner@'127.0.0.1'",
        })
        .await;
    }

    /// Makes the table `t`, with one value under `key`.
    pub async fn seed(&self, key: &Key) {
        self.sql(
            "CREATE TABLE t (id integer PRIMARY KEY, secret text); INSERT INTO t VALUES (1, 'a')",
        )
        .await;
        self.as_admin(&[key], "encrypt t.secret --yes").expect(0, &[]).await;
    }

    pub fn as_admin(&self, keys: &[&Key], arguments: &str) -> Cli {
        dbcrypt(arguments)
            .env("DATABASE_URL", self.url_of(None, "app"))
            .env("DBCRYPT_KEYS", list(keys))
    }

    pub fn as_owner(&self, keys: &[&Key], arguments: &str) -> Cli {
        self.as_admin(keys, arguments).env("DATABASE_URL", self.url_of(Some(OWNER), "app"))
    }
}

impl Drop for OwnServer {
    fn drop(&mut self) {
        self.crash();
    }
}

/// Makes a test of each function for each server, as `function::server`. The function gets that product.
#[macro_export]
macro_rules! own_server_tests {
    ($($name:ident: $($server:ident)|+),* $(,)?) => {$(
        mod $name {$(
            dbcrypt_test_support::servers! {
                #[tokio::test]
                async fn $server() {
                    Box::pin(super::$name($crate::own_server_tests!(@$server))).await;
                }
            }
        )+}
    )*};
    (@mariadb) => { $crate::own_server::Product::MariaDb };
    (@mysql_8) => { $crate::own_server::Product::MySql };
    (@postgres_13) => { $crate::own_server::Product::Postgres(13) };
    (@postgres_18) => { $crate::own_server::Product::Postgres(18) };
}
