//! `dbcrypt_columns`: every encrypted column that any program has declared.

use sea_orm::{DbErr, Value};

use crate::cipher::format::{Kind, Storage};
use crate::database::Db;
use crate::{Checksum, ColumnName};

pub(super) const WHERE_NAME: &str = "WHERE schema_name = ? AND table_name = ? AND column_name = ?";
/// Ends `stored_as`. A release that does not know it takes the type for unknown, which is safe.
const NEVER_ATTACHED: &str = ", never attached";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: ColumnName,
    pub label: String,
    pub searchable: bool,
    pub accept_plaintext: bool,
    /// `None` until a program with the field has started.
    pub stored_as: Option<StoredAs>,
    /// Whether values of the other kind remain, after `searchable` was switched.
    pub pending: bool,
    pub pin: Option<Pin>,
    /// Whether it is in a SQLite file that no program had attached when it started here.
    pub never_attached: bool,
}

/// As much of a field's type as bulk operations need.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredAs {
    Text,
    Binary,
    /// Text, though SQLite and MySQL keep the plaintext as 16 bytes.
    Uuid,
}

/// What every write to a unique searchable column must use, so that equal values collide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    Key(Checksum),
    /// The column has not been encrypted yet.
    Plaintext,
    /// The column is mixed, and writes are refused until it is rewritten.
    Blocked,
}

impl StoredAs {
    pub fn storage(self) -> Storage {
        if self == Self::Binary { Storage::Binary } else { Storage::Text }
    }

    fn as_str(self) -> &'static str {
        match self {
            Self::Text => "text",
            Self::Binary => "binary",
            Self::Uuid => "uuid",
        }
    }
}

impl Pin {
    pub fn as_str(&self) -> &str {
        match self {
            Self::Key(checksum) => checksum.as_str(),
            Self::Plaintext => "plaintext",
            Self::Blocked => "blocked",
        }
    }

    fn parse(text: &str) -> Self {
        let other = if text == Self::Plaintext.as_str() { Self::Plaintext } else { Self::Blocked };
        text.parse().map_or(other, Self::Key)
    }
}

impl Entry {
    pub fn new(name: ColumnName, label: String, searchable: bool) -> Self {
        Self {
            name,
            label,
            searchable,
            accept_plaintext: false,
            stored_as: None,
            pending: false,
            pin: None,
            never_attached: false,
        }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.searchable)
    }
}

/// The name that [`key`] was made from.
pub(super) fn name(schema: &str, table: &str, column: &str) -> ColumnName {
    ColumnName::new(Some(schema).filter(|schema| !schema.is_empty()), table, column)
}

pub(super) fn key(name: &ColumnName) -> Vec<Value> {
    [name.schema.as_deref().unwrap_or_default(), &name.table, &name.column].map(Into::into).into()
}

pub async fn load(db: Db<'_>) -> Result<Vec<Entry>, DbErr> {
    type Row = (String, String, String, String, i64, i64, Option<String>, i64, Option<String>);
    let query = "SELECT schema_name, table_name, column_name, label, searchable, accept_plaintext, stored_as, pending, pin
        FROM dbcrypt_columns ORDER BY 1, 2, 3";
    let entry =
        |(schema, table, column, label, searchable, accept, stored_as, pending, pin): Row| Entry {
            name: name(&schema, &table, &column),
            label,
            searchable: searchable != 0,
            accept_plaintext: accept != 0,
            stored_as: [StoredAs::Text, StoredAs::Binary, StoredAs::Uuid].into_iter().find(
                |known| {
                    Some(known.as_str())
                        == stored_as.as_deref().map(|text| text.trim_end_matches(NEVER_ATTACHED))
                },
            ),
            never_attached: stored_as.is_some_and(|text| text.ends_with(NEVER_ATTACHED)),
            pending: pending != 0,
            pin: pin.as_deref().map(Pin::parse),
        };
    Ok(db.query(query, vec![]).await?.into_iter().map(entry).collect())
}

/// Inserts or updates an entry. An update waits for the open writes that have read its pin.
pub async fn save(db: Db<'_>, entry: &Entry) -> Result<(), DbErr> {
    let suffix = if entry.never_attached { NEVER_ATTACHED } else { "" };
    let mut values: Vec<Value> = vec![
        entry.label.as_str().into(),
        i64::from(entry.searchable).into(),
        i64::from(entry.accept_plaintext).into(),
        entry.stored_as.map(|stored_as| format!("{}{suffix}", stored_as.as_str())).into(),
        i64::from(entry.pending).into(),
        entry.pin.as_ref().map(Pin::as_str).into(),
    ];
    values.extend(key(&entry.name));
    let update = format!(
        "UPDATE dbcrypt_columns SET label = ?, searchable = ?, accept_plaintext = ?, stored_as = ?, pending = ?, pin = ? {WHERE_NAME}"
    );
    if db.execute(&update, values.clone()).await? == 0 {
        let insert = "INSERT INTO dbcrypt_columns (label, searchable, accept_plaintext, stored_as, pending, pin,
            schema_name, table_name, column_name) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)";
        db.execute(insert, values).await?;
    }
    Ok(())
}

pub async fn set_pin(db: Db<'_>, name: &ColumnName, pin: Option<Pin>) -> Result<(), DbErr> {
    let values = [vec![pin.as_ref().map(Pin::as_str).into()], key(name)].concat();
    db.execute(&format!("UPDATE dbcrypt_columns SET pin = ? {WHERE_NAME}"), values).await.map(drop)
}

/// Notes that every value is now of the entry's kind, unless a program has switched it since.
pub async fn clear_pending(db: Db<'_>, entry: &Entry) -> Result<(), DbErr> {
    let values = [key(&entry.name), vec![i64::from(entry.searchable).into()]].concat();
    let statement = format!(
        "UPDATE dbcrypt_columns SET pending = 0 {WHERE_NAME} AND searchable = ? AND pending <> 0"
    );
    db.execute(&statement, values).await.map(drop)
}

pub async fn remove(db: Db<'_>, name: &ColumnName) -> Result<(), DbErr> {
    db.execute(&format!("DELETE FROM dbcrypt_columns {WHERE_NAME}"), key(name)).await.map(drop)
}
