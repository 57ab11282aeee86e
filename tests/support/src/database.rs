//! A database for one test.

use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dbcrypt::migration::{Report, RotateKeys};
use dbcrypt::{Checked, Key, Keyring};
use futures_util::FutureExt;
use sea_orm::{
    ConnectOptions, ConnectionTrait, Database, DatabaseConnection, DbBackend, DbErr, EntityTrait,
    QueryResult, Schema, Statement,
};

use crate::entities::link;
use crate::{STATE_TABLES, key, provided, ring};

const NAME_PREFIX: &str = "dbcrypt_test_";

#[derive(Clone)]
pub struct TestDb {
    connection: Checked,
    pub url: String,
    /// The database's name; for SQLite, its directory.
    pub name: String,
    /// The key that the test starts with.
    pub key: Key,
    cleanup: Arc<Mutex<Vec<String>>>,
}

impl Deref for TestDb {
    type Target = DatabaseConnection;

    fn deref(&self) -> &DatabaseConnection {
        self.plain()
    }
}

async fn connect(url: &str) -> DatabaseConnection {
    let mut options = ConnectOptions::new(url);
    options.max_connections(8).acquire_timeout(Duration::from_secs(20)).sqlx_logging(true);
    options.map_sqlx_sqlite_opts(|options| {
        options.pragma("synchronous", "OFF").busy_timeout(Duration::from_secs(20))
    });
    Database::connect(options).await.expect("the test database cannot be reached")
}

/// Runs a test in a new database, and drops that afterwards.
pub fn run<F: Future<Output = ()>>(backend: &str, test: impl FnOnce(TestDb) -> F) {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    runtime.block_on(async {
        let directory = tempfile::tempdir().unwrap();
        let (mut name, mut server) = (directory.path().display().to_string(), None);
        let mut url = format!("sqlite://{name}/test.sqlite?mode=rwc");
        if backend != "sqlite" {
            let mut parsed: url::Url =
                provided(&format!("{}_URL", backend.to_uppercase())).parse().unwrap();
            let admin = server.insert(connect(parsed.as_str()).await);
            name = format!("{NAME_PREFIX}{}{}", key().checksum(), key().checksum());
            admin.execute_unprepared(&format!("CREATE DATABASE {name}")).await.unwrap();
            parsed.set_path(&name);
            url = parsed.into();
        }
        let db = TestDb {
            connection: dbcrypt::checked(connect(&url).await),
            url,
            name,
            key: key(),
            cleanup: Arc::default(),
        };
        let scoped = dbcrypt::testing::with_keys(
            db.keys(),
            AssertUnwindSafe(Box::pin(test(db.clone()))).catch_unwind(),
        );
        let outcome = scoped.await;
        let _ = tokio::time::timeout(Duration::from_secs(2), db.close_by_ref()).await;
        if let Some(server) = server {
            let force = if db.backend() == DbBackend::Postgres { " WITH (FORCE)" } else { "" };
            let cleanup = db.cleanup.lock().unwrap().clone();
            for statement in
                [format!("DROP DATABASE {}{force}", db.name)].into_iter().chain(cleanup)
            {
                // A failed test may have left a transaction open.
                let _ = tokio::time::timeout(
                    Duration::from_secs(20),
                    server.execute_unprepared(&statement),
                )
                .await;
            }
        }
        if let Err(panic) = outcome {
            std::panic::resume_unwind(panic);
        }
    });
}

/// Any cell as text: bytes that are not UTF-8 as hex, and NULL as `NULL`.
fn text(row: &QueryResult, index: usize) -> String {
    macro_rules! first_of {
        ($($type:ty => $show:expr),*) => {$(
            if let Ok(cell) = row.try_get_by_index::<Option<$type>>(index) {
                return cell.map_or("NULL".into(), $show);
            }
        )*};
    }
    first_of!(
        String => |text| text,
        Vec<u8> => |bytes| String::from_utf8(bytes).unwrap_or_else(|error| hex::encode(error.as_bytes())),
        i64 => |number| number.to_string(),
        i32 => |number| number.to_string(),
        f64 => |number| number.to_string()
    );
    panic!("column {index} has a type that the harness cannot show; cast it");
}

impl TestDb {
    /// The tests' own queries go through the checks, which so have to pass all that is right.
    pub fn db(&self) -> &Checked {
        &self.connection
    }

    pub fn plain(&self) -> &DatabaseConnection {
        self.connection.plain()
    }

    /// A further empty database on the same server, which is dropped with this one.
    pub async fn sibling(&self) -> Self {
        let suffix = key().checksum();
        let (mut name, mut url) =
            (self.name.clone(), format!("sqlite://{}/{suffix}.sqlite?mode=rwc", self.name));
        if self.backend() != DbBackend::Sqlite {
            name = format!("{name}_{suffix}");
            self.sql(&format!("CREATE DATABASE {name}")).await;
            self.afterwards(format!("DROP DATABASE {name}{}", self.pick("", " WITH (FORCE)", "")));
            url = self.url.replace(&self.name, &name);
        }
        Self { connection: dbcrypt::checked(connect(&url).await), url, name, ..self.clone() }
    }

    /// Whether a statement or a name is about this database's `table`. On MySQL a scan also reads the other tests'
    /// databases, while they have no state tables.
    pub fn is_about(&self, table: &str, text: &str) -> bool {
        let mut words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
        let is_elsewhere = |word: &str| word.starts_with(NAME_PREFIX) && word != self.name;
        words.clone().any(|word| word == table) && !words.any(is_elsewhere)
    }

    /// Copies these tables, under names that start with `backup`.
    pub async fn back_up(&self, backup: &str, tables: &[&str]) {
        for table in tables {
            self.sql(&format!("DROP TABLE IF EXISTS {backup}_{table}")).await;
            self.sql(&format!("CREATE TABLE {backup}_{table} AS SELECT * FROM {table}")).await;
        }
    }

    /// Puts back the rows that [`back_up`](Self::back_up) has copied, in one transaction.
    pub async fn restore(&self, backup: &str, tables: &[&str]) {
        let transaction = sea_orm::TransactionTrait::begin(self.plain()).await.unwrap();
        for table in tables {
            let statements =
                format!("DELETE FROM {table}; INSERT INTO {table} SELECT * FROM {backup}_{table}");
            transaction.execute_unprepared(&statements).await.unwrap();
        }
        transaction.commit().await.unwrap();
    }

    /// A second pool on the same database.
    pub async fn connect(&self) -> DatabaseConnection {
        connect(&self.url).await
    }

    pub fn keys(&self) -> Keyring {
        self.key.clone().into()
    }

    pub fn backend(&self) -> DbBackend {
        self.get_database_backend()
    }

    pub fn pick<T>(&self, sqlite: T, postgres: T, mysql: T) -> T {
        match self.backend() {
            DbBackend::Sqlite => sqlite,
            DbBackend::Postgres => postgres,
            _ => mysql,
        }
    }

    /// Translates double-quoted names and `BYTES`.
    fn dialect(&self, sql: &str) -> String {
        let sql = sql.replace("BYTES", self.pick("blob", "bytea", "longblob"));
        if self.backend() == DbBackend::MySql { sql.replace('"', "`") } else { sql }
    }

    pub async fn try_sql(&self, sql: &str) -> Result<(), DbErr> {
        // A SQLite connection learns of the other connections' DDL only when it reads.
        let catch_up = self.pick("SELECT count(*) FROM sqlite_master; ", "", "");
        self.execute_unprepared(&format!("{catch_up}{}", self.dialect(sql))).await.map(drop)
    }

    pub async fn sql(&self, sql: &str) {
        self.try_sql(sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }

    /// Runs a statement whose `?`s are these values.
    pub async fn bind(&self, sql: &str, values: impl IntoIterator<Item = sea_orm::Value>) {
        let mut sql = self.dialect(sql);
        let values: Vec<_> = values.into_iter().collect();
        if self.backend() == DbBackend::Postgres {
            sql = (1..=values.len())
                .fold(sql, |sql, number| sql.replacen('?', &format!("${number}"), 1));
        }
        self.execute_raw(Statement::from_sql_and_values(self.backend(), sql, values))
            .await
            .unwrap();
    }

    /// Raw SQL: each row's cells, joined with `|`.
    pub async fn rows(&self, sql: &str) -> Vec<String> {
        let rows =
            self.query_all_raw(Statement::from_string(self.backend(), self.dialect(sql))).await;
        let line = |row: &QueryResult| {
            (0..row.column_names().len())
                .map(|index| text(row, index))
                .collect::<Vec<_>>()
                .join("|")
        };
        rows.unwrap_or_else(|error| panic!("{sql}: {error}")).iter().map(line).collect()
    }

    pub async fn value(&self, sql: &str) -> String {
        self.rows(sql).await.remove(0)
    }

    pub async fn count(&self, from: &str) -> u64 {
        self.value(&format!("SELECT count(*) FROM {from}")).await.parse().unwrap()
    }

    /// Asserts, by raw SQL, that a text column has values and that all are under `key`.
    pub async fn assert_under(&self, table: &str, column: &str, key: &Key) {
        let values =
            self.rows(&format!("SELECT {column} FROM {table} WHERE {column} IS NOT NULL")).await;
        assert!(!values.is_empty(), "{table}.{column} has no values");
        assert!(
            values.iter().all(|value| value.starts_with(&prefix(key))),
            "{table}.{column} is not all under {key:?}"
        );
    }

    pub async fn count_under(&self, table: &str, column: &str, key: &Key) -> u64 {
        self.count(&format!("{table} WHERE substr({column}, 1, 19) = '{}'", prefix(key))).await
    }

    pub async fn create(&self, entity: impl EntityTrait) {
        let schema = Schema::new(self.backend());
        self.execute(&schema.create_table_from_entity(entity)).await.unwrap();
        for index in schema.create_index_from_entity(entity) {
            self.execute(&index).await.unwrap();
        }
    }

    pub async fn init(&self, keys: &[&Key]) {
        dbcrypt::init(self, ring(keys)).await.unwrap();
    }

    /// Creates `user_links` with [`link::sample`] rows, under a started application.
    pub async fn with_links(&self, rows: i32) {
        self.create(link::Entity).await;
        self.init(&[&self.key]).await;
        for ids in (1..=rows).collect::<Vec<_>>().chunks(1000) {
            let models = ids.iter().map(|id| link::ActiveModel::from(link::sample(*id)));
            link::Entity::insert_many(models).exec_without_returning(self.db()).await.unwrap();
        }
    }

    /// Asserts that these keys alone read `user_links` as [`with_links`](Self::with_links) wrote it.
    pub async fn assert_links(&self, rows: i32, keys: &[&Key]) {
        let mut found =
            dbcrypt::testing::with_keys(ring(keys), link::Entity::find().all(self.db()))
                .await
                .unwrap();
        found.sort_by_key(|link| link.id);
        assert!(
            found == (1..=rows).map(link::sample).collect::<Vec<_>>(),
            "user_links has changed"
        );
    }

    /// Drops those of the state tables that exist.
    pub async fn drop_state(&self) {
        for table in ["dbcrypt_managed_keys", "dbcrypt_erasure_store", "dbcrypt_erasures"]
            .into_iter()
            .chain(STATE_TABLES)
        {
            self.sql(&format!("DROP TABLE IF EXISTS {table}")).await;
        }
    }

    /// Restarts the application with a new first key, and returns that key.
    pub async fn promote(&self) -> Key {
        let new = key();
        self.init(&[&new, &self.key]).await;
        new
    }

    /// Rotates to a new key, and restarts the application with that key alone.
    pub async fn rotate(&self) -> (Key, Report) {
        let new = self.promote().await;
        let report =
            RotateKeys::new("test").run(self).await.unwrap_or_else(|error| panic!("{error}"));
        self.init(&[&new]).await;
        (new, report)
    }

    /// Runs a statement on the server once the database is dropped.
    pub fn afterwards(&self, statement: String) {
        self.cleanup.lock().unwrap().push(statement);
    }

    /// Makes a role with no rights. Returns its name as `GRANT` takes it, and its URL.
    pub async fn role(&self) -> (String, String) {
        let (name, password) = (format!("r_{}", key().checksum()), key().checksum().to_string());
        let account = self.pick(
            String::new(),
            name.clone(),
            format!("'{name}'@'127.0.0.1', '{name}'@'localhost'"),
        );
        let with_password = account.replace(',', &format!(" IDENTIFIED BY '{password}',"));
        self.sql(&format!(
            "CREATE USER {with_password} {} '{password}'",
            self.pick("", "PASSWORD", "IDENTIFIED BY")
        ))
        .await;
        self.afterwards(format!("DROP USER {account}"));
        let mut url: url::Url = self.url.parse().unwrap();
        url.set_username(&name).and_then(|()| url.set_password(Some(&password))).unwrap();
        (account, url.into())
    }
}

/// How every text value of a key starts, worked out here and not by the code under test.
fn prefix(key: &Key) -> String {
    use base64::Engine;
    let header =
        base64::engine::general_purpose::STANDARD.encode(format!("{}-\x01", key.checksum()));
    format!("dbcrypt-{}", &header[..11])
}
