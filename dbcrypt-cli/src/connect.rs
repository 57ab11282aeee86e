//! Opens the database, without creating it and without ever showing its URL.

use std::time::Duration;

use dbcrypt::__private::set_search_path;
use sea_orm::sqlx::mysql::MySqlConnectOptions;
use sea_orm::sqlx::pool::PoolOptions;
use sea_orm::sqlx::postgres::PgConnectOptions;
use sea_orm::sqlx::sqlite::SqliteConnectOptions;
use sea_orm::sqlx::{self, ConnectOptions as _, Connection};
use sea_orm::{ConnectOptions, ConnectionTrait, Database, DatabaseConnection};

use crate::Failure;
use crate::arguments::Global;
use crate::failure::Code;

const NOT_A_DATABASE: &str = "not a database";
const NO_NAME: &str = "the URL names no database; end it with /NAME";

pub async fn open(global: &Global, jobs: Option<u32>) -> Result<DatabaseConnection, Failure> {
    let url = global.database_url.as_deref().filter(|url| !url.trim().is_empty());
    let url =
        dbcrypt::sealed::unseal_url(url.ok_or_else(|| {
            Failure::usage("name the database with --database-url or DATABASE_URL")
        })?)?;
    let url = url.strip_prefix("mariadb:").map_or(url.clone(), |rest| format!("mysql:{rest}"));
    let is_sqlite = url.starts_with("sqlite:");
    if !is_sqlite
        && !["postgres://", "postgresql://", "mysql://"]
            .iter()
            .any(|scheme| url.starts_with(scheme))
    {
        return Err(Failure::usage(
            "the database URL must start with postgres://, mysql:// or sqlite:",
        ));
    }
    check(&url)?;
    let mut options = ConnectOptions::new(&url);
    set_search_path(global.database_schema.as_deref().filter(|schema| !schema.trim().is_empty()));
    // One more renews the operation's lease. On SQLite only one job writes, so that one is free anyway, and
    // a further connection's thread would keep a cache and buffers of its own.
    let jobs = jobs.unwrap_or(2);
    options
        .max_connections(if is_sqlite { jobs.max(2) } else { jobs + 1 })
        .acquire_timeout(Duration::from_secs(10))
        .sqlx_logging(false)
        // A named statement would stay on a pooler's connection, where its name is another client's.
        .map_sqlx_postgres_opts(|options| options.statement_cache_capacity(0))
        .map_sqlx_postgres_pool_opts(shrinking)
        .map_sqlx_mysql_pool_opts(shrinking)
        // The application's URL may say `mode=rwc`. The cache, in KiB, holds a whole batch.
        // A prepared statement of a wide table takes much memory, so few are kept.
        .map_sqlx_sqlite_opts(|options| {
            options
                .create_if_missing(false)
                .pragma("cache_size", "-8192")
                .statement_cache_capacity(16)
        });
    let connected = async {
        let db = Database::connect(options).await?;
        if is_sqlite {
            // SQLite opens any file, and only a query finds out what it is.
            match db.execute_unprepared("SELECT count(*) FROM sqlite_master").await {
                Err(error) if error.to_string().contains(NOT_A_DATABASE) => return Err(error),
                _ => {}
            }
        }
        Ok(db)
    };
    match connected.await {
        Ok(db) => Ok(db),
        Err(error) => Err(Failure::of(Code::Connection, explain(&url, error.to_string()).await)),
    }
}

fn parses(url: &str) -> bool {
    match url.split(':').next() {
        Some("sqlite") => url.parse::<SqliteConnectOptions>().is_ok(),
        Some("mysql") => url.parse::<MySqlConnectOptions>().is_ok(),
        _ => url.parse::<PgConnectOptions>().is_ok(),
    }
}

/// Says what is wrong with a URL in words of our own, since the parsers quote what they reject.
fn check(url: &str) -> Result<(), Failure> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    if !parses(url) {
        let rejected = query
            .split('&')
            .find(|parameter| parses(base) && !parses(&format!("{base}?{parameter}")));
        let name = rejected.and_then(|parameter| parameter.split_once('=')).map(|(name, _)| name);
        return Err(Failure::usage(match name {
            Some(name @ ("sslmode" | "ssl-mode")) if url.starts_with("mysql") => {
                format!("the URL's {name} must be disabled, preferred, required, verify_ca or verify_identity")
            }
            Some(name @ ("sslmode" | "ssl-mode")) => {
                format!("the URL's {name} must be disable, allow, prefer, require, verify-ca or verify-full")
            }
            Some(name) if !query.contains('@') => format!("the URL's parameter {name:?} is unknown, or has a wrong value"),
            _ => "the database URL is malformed; check its port, and percent-encode special characters in its password".into(),
        }));
    }
    match url.parse::<MySqlConnectOptions>() {
        Ok(options) if url.starts_with("mysql") && options.get_database().is_none() => {
            Err(Failure::usage(NO_NAME))
        }
        _ => Ok(()),
    }
}

async fn explain(url: &str, reason: String) -> String {
    if url.starts_with("sqlite:") {
        let path = url
            .parse::<SqliteConnectOptions>()
            .map(|options| options.get_filename().to_owned())
            .unwrap_or_default();
        return match path.display() {
            shown if path.is_dir() => format!("{shown} is a directory, not a database"),
            shown if reason.contains(NOT_A_DATABASE) => {
                format!("{shown} is not a database that SQLite can read")
            }
            shown if !path.exists() => {
                format!("cannot open the SQLite database {shown}; does the file exist?")
            }
            shown => format!("cannot open the SQLite database {shown}: {reason}"),
        };
    }
    let reason = if reason.contains("timed out") { ask_directly(url).await } else { reason };
    let is_unnamed =
        url.parse::<PgConnectOptions>().is_ok_and(|options| options.get_database().is_none());
    let hint = if is_unnamed && reason.contains("does not exist") {
        format!("; {NO_NAME}")
    } else {
        String::new()
    };
    format!("cannot connect to the database: {}{hint}", without_password(&reason, url))
}

/// A pool retries some errors until its time is up, and then keeps them to itself.
async fn ask_directly(url: &str) -> String {
    let attempt = async {
        match url.starts_with("mysql") {
            true => url.parse::<MySqlConnectOptions>()?.connect().await.map(drop),
            false => url.parse::<PgConnectOptions>()?.connect().await.map(drop),
        }
    };
    match tokio::time::timeout(Duration::from_secs(2), attempt).await {
        Ok(Err(error)) => format!("{error}; check host and port"),
        _ => "no answer; check host and port".into(),
    }
}

/// Otherwise each connection keeps buffers as large as the largest value it has carried.
fn shrinking<D: sqlx::Database>(pool: PoolOptions<D>) -> PoolOptions<D> {
    pool.after_release(|connection, _| {
        connection.shrink_buffers();
        Box::pin(async { Ok(true) })
    })
}

/// A password with an unescaped `/` or `@` ends up, in pieces, as a host or database name.
fn without_password(message: &str, url: &str) -> String {
    let credentials = url
        .split_once("://")
        .and_then(|(_, rest)| rest.rsplit_once('@'))
        .map_or("", |(credentials, _)| credentials);
    let password = credentials.split_once(':').map_or("", |(_, password)| password);
    let pieces = [password]
        .into_iter()
        .chain(password.split(['/', '@', '?', '#']))
        .filter(|piece| piece.len() > 2);
    pieces.fold(message.to_owned(), |message, piece| message.replace(piece, "***"))
}
