//! State tables in other schemas than this connection's.

use sea_orm::DbErr;

use crate::database::{Db, Failure, TableName};
use crate::{Checksum, Error};

/// Whether the state tables in `schema` let one of these keys write. If this role may not read them,
/// they may. A closed key does not count, or tenants that share one would wait for each other.
pub async fn needs_key(db: Db<'_>, schema: &str, keys: &[Checksum]) -> Result<bool, DbErr> {
    // A failure must not end a caller's transaction.
    let transaction = db.snapshot().await?;
    let query =
        format!("SELECT checksum FROM {}.dbcrypt_keys WHERE closed_by IS NULL", db.quote(schema));
    let active = Db::from(&transaction).fetch_as::<String>(db.sql(query)).await;
    transaction.rollback().await?;
    Ok(match active {
        Ok(active) => keys.iter().any(|key| active.iter().any(|active| active == key.as_str())),
        Err(error) => Failure::of(db, &error) != Failure::Missing,
    })
}

/// The schema whose state tables are in charge of the schema of one of `tables`. Schemas that each
/// have tables and state of their own, as tenants do, own nothing of one another.
pub async fn owner(db: Db<'_>, tables: &[TableName]) -> Result<Option<String>, DbErr> {
    let is_ours = |schema: &str| tables.iter().any(|table| table.schema.as_deref() == Some(schema));
    for schema in db.schema().other_state(db).await? {
        if is_ours(&schema) {
            return Ok(Some(schema));
        }
        if db.schema().are_schemas_separate() {
            continue;
        }
        let transaction = db.snapshot().await?;
        let query = format!(
            "SELECT DISTINCT schema_name, table_name FROM {}.dbcrypt_columns",
            db.quote(&schema)
        );
        let cataloged = Db::from(&transaction).fetch_as::<(String, String)>(db.sql(query)).await;
        transaction.rollback().await?;
        for (named, table) in cataloged.unwrap_or_default() {
            // An unqualified name is a table beside those state tables, or else one further on the path.
            let is_owned = if named.is_empty() {
                tables.iter().any(|ours| ours.table == table)
                    && db
                        .schema()
                        .describe(db, &TableName::new(schema.clone(), table))
                        .await?
                        .is_none()
            } else {
                tables.contains(&TableName::new(named, table))
            };
            if is_owned {
                return Ok(Some(schema));
            }
        }
    }
    Ok(None)
}

/// Fails if other state tables are in charge of a table of this program's entities.
pub(crate) async fn refuse_second_set(db: Db<'_>, names: Vec<TableName>) -> Result<(), Error> {
    if db.schema().other_state(db).await?.is_empty() {
        return Ok(());
    }
    let mut tables = Vec::new();
    for name in names {
        tables.extend(db.schema().describe(db, &name).await?.map(|table| table.name));
    }
    match owner(db, &tables).await? {
        None => Ok(()),
        Some(schema) => Err(Error::setup(format!(
            "this program's tables belong to the state tables in schema {}, which this connection does not use; use that schema or, if two sets are meant, run the CreateStateTables migration",
            crate::escape::line(&schema)
        ))),
    }
}
