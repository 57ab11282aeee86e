//! Opens the database, without creating it and without ever showing its URL.

use std::time::Duration;

use sea_orm::sqlx::pool::PoolOptions;
use sea_orm::sqlx::{self, Connection};
use sea_orm::{ConnectOptions, Database, DatabaseConnection};

use crate::Failure;
use crate::arguments::Global;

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
    let mut options = ConnectOptions::new(&url);
    if let Some(schema) =
        global.database_schema.as_deref().filter(|schema| !schema.trim().is_empty())
    {
        options.set_schema_search_path(schema);
    }
    options
        .max_connections(jobs.unwrap_or(2))
        .acquire_timeout(Duration::from_secs(10))
        .sqlx_logging(false)
        .map_sqlx_postgres_pool_opts(shrinking)
        .map_sqlx_mysql_pool_opts(shrinking)
        // The application's URL may say `mode=rwc`. The cache, in KiB, holds a whole batch.
        .map_sqlx_sqlite_opts(|options| {
            options.create_if_missing(false).pragma("cache_size", "-8192")
        });
    Database::connect(options).await.map_err(|error| {
        let reason = error.to_string();
        match () {
            () if is_sqlite => Failure::new(format!(
                "cannot open the SQLite database {url}; does the file exist? {reason}"
            )),
            // Parsers quote what they could not parse.
            () if reason.contains(&url) || reason.contains("configuration") => Failure::usage(
                "the database URL is malformed; percent-encode special characters in its password",
            ),
            () if reason.contains("timed out") => {
                Failure::new("cannot connect to the database: no answer; check host and port")
            }
            () => Failure::new(format!(
                "cannot connect to the database: {}",
                without_password(&reason, &url)
            )),
        }
    })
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
