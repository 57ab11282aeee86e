//! The state tables: what the database remembers about keys, columns, instances and operations.
//!
//! It promises that the tables hold no plaintext and no key in the clear, and that whoever holds
//! the [`Lock`] is alone in changing keys and catalog.

pub mod audit;
pub mod catalog;
mod confirmation;
pub mod copy;
pub mod counts;
pub mod declarations;
pub mod elsewhere;
pub mod kept;
pub mod keys;
pub(crate) mod lease_files;
pub mod leases;
mod lock;
pub mod operations;
mod options;
mod pin;
pub mod samples;
pub mod stored_keys;

use sea_orm::{DatabaseTransaction, DbErr};

pub use confirmation::Confirmation;
pub use lock::{Lock, lock, lock_at};
pub use options::{Binding, Options};

use crate::Error;
use crate::database::Db;
use crate::database::{Failure, StateTypes, TableName};

const VERSION: u64 = 1;
/// The version of a database with managed keys. Earlier releases refuse it: they would take a stored
/// key for lost, and write with one that is not stored.
const MANAGED_VERSION: u64 = 100 + VERSION;

/// The tables without which nothing works.
pub const TABLES: [&str; 6] = [
    "dbcrypt_keys",
    "dbcrypt_columns",
    "dbcrypt_instances",
    "dbcrypt_audit",
    "dbcrypt_work",
    "dbcrypt_schema",
];

/// What the database records of its erasure store, and of each erasure.
pub const ERASURE_TABLES: [&str; 2] = ["dbcrypt_erasure_store", "dbcrypt_erasures"];

pub fn is_state_table(name: &str) -> bool {
    TABLES.contains(&name)
        || ERASURE_TABLES.contains(&name)
        || [declarations::TABLE, stored_keys::TABLE].contains(&name)
}

/// The columns of each of [`TABLES`]. Times are milliseconds since 1970, by the server's clock.
fn definitions(types: &StateTypes) -> [String; 6] {
    let StateTypes { name, text, serial_key, .. } = types;
    [
        format!(
            "checksum {name} NOT NULL PRIMARY KEY, text_prefix {name} NOT NULL, binary_prefix {name} NOT NULL, \
             sentinel {text} NOT NULL, created_at bigint NOT NULL, retired_at bigint, closed_by {name}"
        ),
        format!(
            "schema_name {name} NOT NULL, table_name {name} NOT NULL, column_name {name} NOT NULL, \
             label {text} NOT NULL, searchable bigint NOT NULL, accept_plaintext bigint NOT NULL, \
             stored_as {name}, pending bigint NOT NULL, pin {name}, \
             PRIMARY KEY (schema_name, table_name, column_name)"
        ),
        format!(
            "id {name} NOT NULL PRIMARY KEY, process {name} NOT NULL, name {text} NOT NULL, \
             held_keys {text} NOT NULL, fields {text} NOT NULL, started_at bigint NOT NULL, expires_at bigint NOT NULL"
        ),
        format!(
            "id {serial_key}, happened_at bigint NOT NULL, actor {text} NOT NULL, operation {name} NOT NULL, \
             outcome {name} NOT NULL, details {text} NOT NULL"
        ),
        format!(
            "job {name} NOT NULL, share bigint NOT NULL, lower_key {text}, upper_key {text}, PRIMARY KEY (job, share)"
        ),
        "id bigint NOT NULL PRIMARY KEY, version bigint NOT NULL".into(),
    ]
}

/// Whether the state tables are all there. Fails if they are not ours to use.
pub async fn is_installed(db: Db<'_>) -> Result<bool, Error> {
    if !db.schema().exists(db, "dbcrypt_schema").await? {
        let keys = db.schema().describe(db, &TableName::unqualified("dbcrypt_keys")).await?;
        if keys.is_some_and(|table| !table.columns.is_empty() && table.column("sentinel").is_none())
        {
            return Err(Error::setup(
                "a table named dbcrypt_keys belongs to another program (Coder has one); \
                 rename it first: ALTER TABLE dbcrypt_keys RENAME TO coder_dbcrypt_keys",
            ));
        }
        return Ok(false);
    }
    let version = db.number("SELECT version FROM dbcrypt_schema").await?;
    if version > VERSION && version != MANAGED_VERSION {
        return Err(Error::setup(format!(
            "the state tables are of version {version}, and this dbcrypt knows up to {VERSION}; upgrade it"
        )));
    }
    for table in TABLES {
        if !db.schema().exists(db, table).await? {
            return Ok(false);
        }
    }
    Ok(version >= VERSION)
}

async fn is_marked_managed(db: Db<'_>) -> Result<bool, DbErr> {
    Ok(db.schema().exists(db, "dbcrypt_schema").await?
        && db.number("SELECT version FROM dbcrypt_schema").await? == MANAGED_VERSION)
}

pub async fn mark_managed(lock: &Lock, is_managed: bool) -> Result<(), DbErr> {
    let version = if is_managed { MANAGED_VERSION } else { VERSION };
    lock.db().run(&format!("UPDATE dbcrypt_schema SET version = {version} WHERE id = 1")).await
}

/// Creates the state tables. It runs no DDL if they exist, and is safe against itself.
pub async fn install(db: Db<'_>) -> Result<(), Error> {
    if is_installed(db).await? {
        return Ok(());
    }
    let transaction = create_tables(
        db,
        TABLES.into_iter().zip(definitions(&db.state_tables().state_types())).collect(),
    )
    .await?;
    let version = format!(
        "INSERT INTO dbcrypt_schema VALUES (1, {VERSION}) {}",
        db.state_tables().if_absent("id")
    );
    Db::from(&transaction).run(&version).await?;
    Ok(transaction.commit().await?)
}

/// Creates those of the tables, given by name and columns, that do not exist. Many may do so at once.
pub async fn create_tables(
    db: Db<'_>,
    tables: Vec<(&str, String)>,
) -> Result<DatabaseTransaction, DbErr> {
    let transaction = db.begin().await?;
    create_tables_in((&transaction).into(), tables).await?;
    Ok(transaction)
}

/// The same in the transaction `db`.
pub async fn create_tables_in(db: Db<'_>, tables: Vec<(&str, String)>) -> Result<(), DbErr> {
    let options = db.state_tables().state_types().table_options;
    if let Some(lock) = db.state_tables().install_lock() {
        db.run(lock).await?;
    }
    for (table, columns) in tables {
        db.run(&format!("CREATE TABLE IF NOT EXISTS {table} ({columns}) {options}")).await?;
    }
    Ok(())
}

/// The server's clock, in milliseconds since 1970.
pub async fn now(db: Db<'_>) -> Result<i64, DbErr> {
    Ok(db.number(format!("SELECT {}", db.state_tables().now())).await?.cast_signed())
}

pub fn time(milliseconds: i64) -> chrono::DateTime<chrono::Utc> {
    chrono::DateTime::from_timestamp_millis(milliseconds).unwrap_or_default()
}

/// The name of the running executable.
pub(crate) fn this_program() -> String {
    let path = std::env::current_exe().ok();
    let name = path.as_deref().and_then(std::path::Path::file_name).unwrap_or_default();
    // Linux says so once a deploy has replaced the file.
    name.to_string_lossy().trim_end_matches(" (deleted)").into()
}

/// The program, machine and process, as an operator would look for them.
pub(crate) fn this_process() -> String {
    let host = gethostname::gethostname();
    format!("{}@{} (pid {})", this_program(), host.display(), std::process::id())
}

fn corrupt(table: &str) -> DbErr {
    DbErr::Custom(format!("{table} has a row that dbcrypt did not write"))
}

/// `None` if a table is absent, or this role may not use it.
fn unless_unavailable<T>(db: Db<'_>, outcome: Result<T, DbErr>) -> Result<Option<T>, DbErr> {
    match outcome {
        Err(error) if matches!(Failure::of(db, &error), Failure::Denied | Failure::Missing) => {
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}
