//! Making a column able to hold ciphertext.

use async_trait::async_trait;
use sea_orm::DbErr;

use super::MySql;
use super::schema::{base_type, json_check};
use crate::cipher::format::Storage;
use crate::database::jobs::Altering;
use crate::database::{Class, Column, Db, Table};

/// The longest utf8mb4 value that InnoDB can index.
const INDEXABLE: u64 = 768;

#[async_trait]
impl Altering for MySql {
    fn accepts(&self, column: &Column, storage: Storage) -> bool {
        column.class == Class::Binary || (column.class, storage) == (Class::Text, Storage::Text)
    }

    async fn widen(
        &self,
        db: Db<'_>,
        table: &Table,
        column: &Column,
        storage: Storage,
        needed: u64,
    ) -> Result<Vec<String>, DbErr> {
        widen(db, table, column, storage, needed).await
    }
}
/// `MODIFY` resets whatever it does not repeat, so the definition is the server's own with only
/// the type replaced.
async fn widen(
    db: Db<'_>,
    table: &Table,
    column: &Column,
    storage: Storage,
    needed: u64,
) -> Result<Vec<String>, DbErr> {
    let created: Vec<(String, String)> =
        db.fetch_as(db.sql(format!("SHOW CREATE TABLE {}", table.quoted))).await?;
    let start = format!("{} {}", column.quoted, column.declared);
    let properties = created
        .iter()
        .flat_map(|(_, definition)| definition.lines())
        .find_map(|line| line.trim().trim_end_matches(',').strip_prefix(&start))
        .ok_or_else(|| {
            DbErr::Custom(format!("cannot find {} in SHOW CREATE TABLE", column.name))
        })?;
    let properties = properties.replace(&format!(" CHECK ({})", json_check(&column.name)), "");
    let (keywords, comment) =
        properties.split_at(properties.find(" COMMENT '").unwrap_or(properties.len()));
    let mut keywords = keywords.to_owned();
    let binary = column.class == Class::Binary || storage == Storage::Binary;
    // What the new type cannot have.
    for (clause, goes) in
        [(" ON UPDATE ", column.auto_updated), (" CHARACTER SET ", binary), (" COLLATE ", binary)]
    {
        if let Some(at) = keywords.find(clause).filter(|_| goes) {
            let argument = at + clause.len();
            let end =
                keywords[argument..].find(' ').map_or(keywords.len(), |length| argument + length);
            keywords.replace_range(at..end, "");
        }
    }

    let new_type = match (binary, column.indexed && needed <= INDEXABLE) {
        (false, true) => format!("varchar({INDEXABLE})"),
        (false, false) => "longtext".into(),
        (true, true) => format!("varbinary({INDEXABLE})"),
        (true, false) => "longblob".into(),
    };
    // Straight to text, a float keeps six digits and a bit field becomes raw bytes.
    let via = match base_type(column) {
        "float" => Some("double"),
        "bit" => Some("bigint unsigned"),
        _ => None,
    };
    let modify = |to: &str| {
        format!("ALTER TABLE {} MODIFY {} {to}{keywords}{comment}", table.quoted, column.quoted)
    };
    let utc = (base_type(column) == "timestamp").then(|| "SET time_zone = '+00:00'".to_owned());
    Ok(utc.into_iter().chain(via.map(modify)).chain([modify(&new_type)]).collect())
}
