//! `dbcrypt_fields`: what programs have declared of each column, beyond what the catalog holds.
//!
//! The table is optional. The first release did not make it, and a role may lack the right to.

use std::collections::{BTreeMap, BTreeSet};

use sea_orm::{DatabaseConnection, DbErr, Value};
use serde::{Deserialize, Serialize};

use super::catalog::{self, Entry, WHERE_NAME};
use super::{Confirmation, Lock, Options, unless_unavailable};
use crate::database::Db;
use crate::{ColumnName, Error, Keyring};

pub const TABLE: &str = "dbcrypt_fields";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Declaration {
    /// The programs that have declared the column.
    pub programs: BTreeSet<String>,
    /// The label that a start has checked the column's values against. `None` while it is absent.
    pub checked_label: Option<String>,
    /// The field's type, as Rust names it.
    pub rust_type: Option<String>,
    /// The column's type before `encrypt` altered it.
    pub former_type: Option<String>,
    pub lowercase: bool,
    pub write_plaintext: bool,
    pub absent_if_unreadable: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub confirmed: Option<Confirmation>,
    /// What a later release has added.
    #[serde(flatten)]
    rest: serde_json::Map<String, serde_json::Value>,
}

impl Declaration {
    pub fn confirm(&mut self, keyring: &Keyring, column: &ColumnName, options: &Options) {
        self.confirmed = Some(Confirmation::new(keyring, column, options, self.confirmed.as_ref()));
    }

    pub fn confirmed_options(&self, keyring: &Keyring, column: &ColumnName) -> Option<Options> {
        self.confirmed.as_ref()?.open(keyring, column)
    }
}

pub type Declarations = BTreeMap<ColumnName, Declaration>;

/// Creates the table if it is absent and this role may.
pub async fn install(db: Db<'_>) -> Result<(), DbErr> {
    if db.schema().exists(db, TABLE).await? {
        return Ok(());
    }
    let types = db.state_tables().state_types();
    let (name, text) = (types.name, types.text);
    let columns = format!(
        "schema_name {name} NOT NULL, table_name {name} NOT NULL, column_name {name} NOT NULL, \
         declaration {text} NOT NULL, PRIMARY KEY (schema_name, table_name, column_name)"
    );
    let created = async { super::create_tables(db, vec![(TABLE, columns)]).await?.commit().await };
    unless_unavailable(db, created.await).map(drop)
}

/// Returns `None` if the table is absent, or this role may not read it.
pub async fn load(db: Db<'_>) -> Result<Option<Declarations>, DbErr> {
    if !db.schema().exists(db, TABLE).await? {
        return Ok(None);
    }
    // A failure must not end a caller's transaction.
    let transaction = db.snapshot().await?;
    let query = format!("SELECT schema_name, table_name, column_name, declaration FROM {TABLE}");
    let rows =
        Db::from(&transaction).query::<(String, String, String, String)>(&query, vec![]).await;
    transaction.rollback().await?;
    let declaration = |(schema, table, column, json): (String, String, String, String)| {
        let declaration = serde_json::from_str(&json).map_err(|_| super::corrupt(TABLE))?;
        Ok((catalog::name(&schema, &table, &column), declaration))
    };
    unless_unavailable(db, rows)?
        .map(|rows| rows.into_iter().map(declaration).collect())
        .transpose()
}

/// Every column of the catalog, with what is declared of it.
pub async fn of_catalog(
    connection: &DatabaseConnection,
) -> Result<Vec<(Entry, Declaration)>, Error> {
    let db = Db::from(connection);
    if !super::is_installed(db).await? {
        return Ok(Vec::new());
    }
    let mut declarations = load(db).await?.unwrap_or_default();
    let declared = |entry: Entry| {
        let declaration = declarations.remove(&entry.name).unwrap_or_default();
        (entry, declaration)
    };
    Ok(catalog::load(db).await?.into_iter().map(declared).collect())
}

/// Stores what `change` makes of them, and returns whether this role could.
pub async fn update(lock: &Lock, change: impl FnOnce(&mut Declarations)) -> Result<bool, DbErr> {
    store(lock.db(), change).await
}

/// Records columns' types before `encrypt` alters them. It takes no state lock, since the transaction
/// lasts as long as the `ALTER`, and applications could not start meanwhile.
pub async fn record_former_types(db: Db<'_>, types: &[(&ColumnName, &str)]) -> Result<(), DbErr> {
    let change = |all: &mut Declarations| {
        for &(name, former) in types {
            all.entry(name.clone()).or_default().former_type = Some(former.into());
        }
    };
    store(db, change).await.map(drop)
}

async fn store(db: Db<'_>, change: impl FnOnce(&mut Declarations)) -> Result<bool, DbErr> {
    let Some(known) = load(db).await? else { return Ok(false) };
    let mut all = known.clone();
    change(&mut all);
    for name in known.keys().filter(|name| !all.contains_key(name)) {
        if attempt(db, &format!("DELETE FROM {TABLE} {WHERE_NAME}"), catalog::key(name))
            .await?
            .is_none()
        {
            return Ok(false);
        }
    }
    let mut new_rows = Vec::new();
    for (name, declaration) in all.iter().filter(|(name, own)| known.get(name) != Some(own)) {
        let json =
            serde_json::to_string(declaration).map_err(|error| DbErr::Json(error.to_string()))?;
        let row = [vec![json.into()], catalog::key(name)].concat();
        let update = format!("UPDATE {TABLE} SET declaration = ? {WHERE_NAME}");
        if !known.contains_key(name) {
            new_rows.push(row);
        } else if attempt(db, &update, row).await?.is_none() {
            return Ok(false);
        }
    }
    for rows in new_rows.chunks(200) {
        let insert = format!(
            "INSERT INTO {TABLE} (declaration, schema_name, table_name, column_name) VALUES {}",
            vec!["(?, ?, ?, ?)"; rows.len()].join(", ")
        );
        if attempt(db, &insert, rows.concat()).await?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}

async fn attempt(db: Db<'_>, statement: &str, values: Vec<Value>) -> Result<Option<u64>, DbErr> {
    let savepoint = db.begin().await?;
    let rows = unless_unavailable(db, Db::from(&savepoint).execute(statement, values).await)?;
    if rows.is_some() { savepoint.commit().await } else { savepoint.rollback().await }?;
    Ok(rows)
}
