//! What the application's database records: its ID in the store, the store's latest change, and each erasure.
//!
//! It records a change before a value can use it, which shows an older store at once. It records an erasure
//! before the store does, so that `reconcile` can repeat it.

mod mirror;

use dbcrypt_core::cipher::format::{Kind, Storage};
use dbcrypt_core::cipher::inner::SecretName;
use dbcrypt_core::database::{Db, StateTypes, TableName};
use dbcrypt_core::startup::Tables;
use dbcrypt_core::state::{self, ERASURE_TABLES, catalog, keys};
use dbcrypt_core::{Checksum, ColumnName, registry};
use sea_orm::{DbErr, Value};

pub(crate) use mirror::Mirror;

use crate::state::{Mark, parse, spell};
use crate::store::BATCH;

#[derive(Clone)]
pub(crate) struct Record {
    /// What the store calls the database.
    pub id: String,
    pub mark: Mark,
}

async fn select(db: Db<'_>) -> Result<Option<Record>, DbErr> {
    let query = format!("SELECT database_id, {} FROM dbcrypt_erasure_store", Mark::COLUMNS);
    let record = |(id, a, b, c, d)| Record { id, mark: Mark::of([a, b, c, d]) };
    Ok(db.query(&query, vec![]).await?.pop().map(record))
}

/// Returns `None` if the database has never had a store.
pub(crate) async fn load(db: Db<'_>) -> Result<Option<Record>, DbErr> {
    if db.schema().exists(db, ERASURE_TABLES[0]).await? { select(db).await } else { Ok(None) }
}

/// Gives the database this ID, unless it has one. Returns the record that it has then.
pub(crate) async fn begin(db: Db<'_>, id: &str) -> Result<Record, DbErr> {
    let StateTypes { name, .. } = db.state_tables().state_types();
    let [store, erasures] = ERASURE_TABLES;
    if !db.schema().exists(db, store).await? {
        let tables = vec![
            (erasures, format!("name {name} NOT NULL PRIMARY KEY, erased_at bigint NOT NULL")),
            (
                store,
                format!(
                    "id bigint NOT NULL PRIMARY KEY, database_id {name} NOT NULL, epoch bigint NOT NULL, \
                 change_number bigint NOT NULL, stamp bigint NOT NULL, erasure bigint NOT NULL"
                ),
            ),
        ];
        state::create_tables(db, tables).await?.commit().await?;
    }
    let insert = format!(
        "INSERT INTO {store} VALUES (1, ?, 0, 0, 0, 0) {}",
        db.state_tables().if_absent("id")
    );
    db.execute(&insert, vec![id.into()]).await?;
    select(db).await?.ok_or_else(|| DbErr::RecordNotFound(store.into()))
}

/// For a copy that is to have secrets of its own.
pub(crate) async fn set_id(db: Db<'_>, id: &str) -> Result<(), DbErr> {
    db.execute("UPDATE dbcrypt_erasure_store SET database_id = ? WHERE id = 1", vec![id.into()])
        .await
        .map(drop)
}

/// Forgets the store and its erasures. With `record`, the database then has that one.
pub(crate) async fn replace(db: Db<'_>, record: Option<&Record>) -> Result<(), DbErr> {
    for (table, key) in ERASURE_TABLES.into_iter().zip(["id", "name"]) {
        if db.schema().exists(db, table).await? {
            db.run(&db.state_tables().delete_all(table, key)).await?;
        }
    }
    let Some(record) = record else { return Ok(()) };
    begin(db, &record.id).await?;
    advance(db, record).await
}

/// The recorded mark never goes back.
pub(crate) async fn advance(db: Db<'_>, Record { id, mark }: &Record) -> Result<(), DbErr> {
    let update = "UPDATE dbcrypt_erasure_store SET epoch = ?, change_number = ?, stamp = ?, erasure = ? \
        WHERE id = 1 AND (epoch, change_number) < (?, ?) AND database_id = ?";
    let numbers = mark.numbers().into_iter().chain([mark.epoch, mark.number]);
    db.execute(update, numbers.map(Value::from).chain([id.into()]).collect()).await.map(drop)
}

pub(crate) async fn erasures(db: Db<'_>) -> Result<Vec<SecretName>, DbErr> {
    if !db.schema().exists(db, ERASURE_TABLES[1]).await? {
        return Ok(Vec::new());
    }
    let names: Vec<String> = db.query("SELECT name FROM dbcrypt_erasures", vec![]).await?;
    Ok(names.iter().filter_map(|name| parse(name)).collect())
}

pub(crate) async fn add_erasures(db: Db<'_>, names: &[SecretName]) -> Result<(), DbErr> {
    let tables = db.state_tables();
    for batch in names.chunks(BATCH) {
        let rows = vec![format!("(?, {})", tables.now()); batch.len()].join(", ");
        let insert =
            format!("INSERT INTO dbcrypt_erasures VALUES {rows} {}", tables.if_absent("name"));
        db.execute(&insert, batch.iter().map(|name| spell(name).into()).collect()).await?;
    }
    Ok(())
}

/// A column with erasable values, going by the catalog and this program's fields. `held` are keys to look for,
/// besides the recorded ones.
pub(crate) async fn column_with_values(
    db: Db<'_>,
    held: &[Checksum],
) -> Result<Option<ColumnName>, DbErr> {
    let declared = registry::fields().iter().filter(|field| field.erasable().is_some());
    let bound = catalog::load(db).await?.into_iter().filter(|entry| entry.binding.is_some());
    let mut names: Vec<_> =
        bound.map(|entry| entry.name).chain(declared.map(|field| field.name().clone())).collect();
    names.sort();
    names.dedup();
    let mut starts = Vec::new();
    for key in keys::load(db).await?.iter().map(|record| &record.checksum).chain(held) {
        for kind in [Kind::Erasable, Kind::ErasablePadded] {
            starts
                .extend([Storage::Text, Storage::Binary].map(|storage| storage.prefix(*key, kind)));
        }
    }
    let tables = Tables::of(db, names.iter().map(TableName::of).collect()).await?;
    for name in names.into_iter().filter(|_| !starts.is_empty()) {
        let Some((table, column)) =
            tables.find(&name).filter(|(_, own)| own.readable && own.holds_values())
        else {
            continue;
        };
        let conditions: Vec<_> = starts
            .iter()
            .map(|start| format!("({})", db.values().starts_with(column, start)))
            .collect();
        if db.any(&table.with_children, &conditions.join(" OR ")).await? {
            return Ok(Some(name));
        }
    }
    Ok(None)
}
