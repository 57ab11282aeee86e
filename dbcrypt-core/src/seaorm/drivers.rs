//! What SeaORM offers only for the drivers that the application has picked.
//!
//! This crate picks none. Where a driver is absent, so is SeaORM's method, and the one of the same
//! name in [`WithoutDriver`] or [`WithoutPool`] is called instead.

use std::time::Duration;

#[allow(unused_imports)]
use sea_orm::sqlx::ConnectOptions as _;
use sea_orm::sqlx::{self, Pool};
use sea_orm::{ConnectOptions, Database, DatabaseConnection, DbBackend, QueryResult};
use url::Url;

use super::debug_text::pool_kind;

#[allow(dead_code)]
trait WithoutDriver {
    fn try_as_mysql_row(&self) -> Option<&()> {
        None
    }

    fn try_as_pg_row(&self) -> Option<&()> {
        None
    }

    fn try_as_sqlite_row(&self) -> Option<&()> {
        None
    }
}

impl WithoutDriver for QueryResult {}

#[allow(dead_code)]
trait WithoutPool {
    fn get_sqlite_connection_pool(&self) -> &Self {
        self
    }

    fn get_mysql_connection_pool(&self) -> NoMySql {
        NoMySql
    }

    fn get_postgres_connection_pool(&self) -> &Self {
        self
    }

    fn twin(&self) -> Option<DatabaseConnection> {
        None
    }

    fn is_closed(&self) -> bool {
        false
    }
}

impl WithoutPool for DatabaseConnection {}

/// Stands in for sqlx's MySQL pool, and for its options.
#[derive(Clone)]
struct NoMySql;

#[allow(dead_code)]
impl NoMySql {
    fn twin(&self) -> Option<DatabaseConnection> {
        None
    }

    fn connect_options(&self) -> Box<Self> {
        Box::new(Self)
    }

    fn get_username(&self) -> &str {
        ""
    }

    fn username(self, _: &str) -> Self {
        self
    }

    fn host(self, _: &str) -> Self {
        self
    }

    fn to_url_lossy(&self) -> Option<Url> {
        None
    }
}

/// The kinds of database that the program can connect to.
pub(crate) fn linked() -> Vec<DbBackend> {
    fn has_rows<Row>(_: impl Fn(&QueryResult) -> Option<&Row>) -> bool {
        size_of::<Row>() > 0
    }
    let all = [
        (DbBackend::MySql, has_rows(|row| row.try_as_mysql_row())),
        (DbBackend::Postgres, has_rows(|row| row.try_as_pg_row())),
        (DbBackend::Sqlite, has_rows(|row| row.try_as_sqlite_row())),
    ];
    all.into_iter().filter_map(|(backend, is_linked)| is_linked.then_some(backend)).collect()
}

pub(crate) fn backend_of(row: &QueryResult) -> DbBackend {
    match (row.try_as_mysql_row(), row.try_as_sqlite_row()) {
        (Some(_), _) => DbBackend::MySql,
        (_, Some(_)) => DbBackend::Sqlite,
        _ => DbBackend::Postgres,
    }
}

/// Whether it is a SQLite pool that has been closed. It asks for no connection.
pub(crate) fn is_closed_sqlite_pool(connection: &DatabaseConnection) -> bool {
    pool_kind(connection) == Some(DbBackend::Sqlite)
        && connection.get_sqlite_connection_pool().is_closed()
}

#[allow(dead_code)]
trait WithPool {
    fn twin(&self) -> Option<DatabaseConnection>;
}

impl<Db: sqlx::Database> WithPool for Pool<Db>
where
    DatabaseConnection: From<Self>,
{
    fn twin(&self) -> Option<DatabaseConnection> {
        let options = self.options().clone().min_connections(0).max_connections(1);
        Some(options.connect_lazy_with((*self.connect_options()).clone()).into())
    }
}

/// A pool of one connection with this pool's settings. It belongs to the current runtime.
pub fn twin(pool: &DatabaseConnection) -> Option<DatabaseConnection> {
    match pool_kind(pool)? {
        DbBackend::MySql => pool.get_mysql_connection_pool().twin(),
        DbBackend::Postgres => pool.get_postgres_connection_pool().twin(),
        _ => pool.get_sqlite_connection_pool().twin(),
    }
}

/// Connects to another MySQL server, with this pool's account and TLS settings. It gives no error,
/// since one could hold the password.
pub(crate) async fn connect_like_mysql(
    pool: &DatabaseConnection,
    host: &str,
    port: u16,
) -> Option<DatabaseConnection> {
    if pool_kind(pool) != Some(DbBackend::MySql) {
        return None;
    }
    let options = (*pool.get_mysql_connection_pool().connect_options()).clone();
    let user = options.get_username().replace('%', "%25");
    // sqlx panics on an unusual name or host, so those are set afterwards.
    let mut url = Option::<Url>::from(options.username("user").host("host").to_url_lossy())?;
    let tls: Vec<_> = (url.query_pairs().filter(|(name, _)| name.starts_with("ssl-")))
        .map(|(name, value)| (name.into_owned(), value.trim_start_matches("file: ").to_owned()))
        .collect();
    url.query_pairs_mut().clear().extend_pairs(tls);
    url.set_path("");
    url.set_username(&user).and(url.set_port(Some(port))).ok()?;
    url.set_host(Some(&if host.contains(':') { format!("[{host}]") } else { host.into() })).ok()?;
    let mut options = ConnectOptions::new(url);
    options.max_connections(1).acquire_timeout(Duration::from_secs(3)).sqlx_logging(false);
    Database::connect(options).await.ok()
}
