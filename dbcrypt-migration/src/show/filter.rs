//! `COLUMN=VALUE`. The database tests a plain column, and this process an encrypted one.

use dbcrypt_core::cipher::ColumnCipher;
use dbcrypt_core::cipher::envelope::Form;
use dbcrypt_core::database::{Cell, Class, Column, Db, Sql};
use sea_orm::prelude::{Decimal, Uuid};

use crate::plan::Subject;
use crate::plan::columns::EncryptedColumn;
use crate::plan::plain_type::PlainType;

/// A condition for the database: the column holds one of these cells.
pub(super) struct Among<'a> {
    column: &'a Column,
    cells: Vec<Cell>,
}

impl<'a> Among<'a> {
    /// Returns `None` if the text is not of the column's type. MySQL would compare `7abc` as 7.
    pub fn plain(column: &'a Column, text: &str) -> Option<Self> {
        let (plain_type, is_typed) =
            (PlainType::of_column(column), !matches!(column.class, Class::Any(_)));
        // A SQLite column can hold any value, whatever its type.
        let parsed = if is_typed { Some(plain_type.parse(text)?) } else { plain_type.parse(text) };
        let uuid = Uuid::try_parse(text).ok().map(|uuid| Cell::Bytes(uuid.as_bytes().into()));
        let canonical = parsed.clone().and_then(|bytes| String::from_utf8(bytes).ok());
        let mut cells = Vec::new();
        match (column.class, plain_type) {
            (Class::Binary, _) => cells.extend(parsed.map(Cell::Bytes).into_iter().chain(uuid)),
            (Class::Any(_), _) => {
                cells.extend([text.into()].into_iter().chain(canonical).map(Cell::Text));
                cells.extend(text.parse().map(Cell::Int));
                cells.extend(PlainType::Bytes.parse(text).map(Cell::Bytes).into_iter().chain(uuid));
            }
            (_, PlainType::Bool | PlainType::Uuid | PlainType::Integer(_)) => {
                cells.extend(canonical.map(Cell::Text))
            }
            _ => cells.push(Cell::Text(text.into())),
        }
        Some(Self { column, cells })
    }

    /// Returns `None` unless every row with this plaintext is sure to hold one of its searchable forms.
    pub fn encrypted(
        subject: &Subject<'_>,
        own: &'a EncryptedColumn,
        plaintext: &[u8],
    ) -> Option<Self> {
        let (entry, held) = (&own.entry, subject.held_keys());
        let lacks_key =
            subject.records.iter().any(|key| key.is_active() && !held.contains(&key.checksum));
        if !entry.searchable || entry.pending || entry.accept_plaintext || lacks_key {
            return None;
        }
        let mut cells = Vec::new();
        for key in ColumnCipher::new(subject.keyring.as_ref()?, &entry.label).keys() {
            for padding in entry.paddings() {
                for storage in own.storages() {
                    let form = Form { searchable: true, padding, ..Form::default() };
                    cells.push(own.cell(key.seal_as(form, storage, plaintext).ok()?, storage)?);
                }
            }
        }
        Some(Self { column: &own.column, cells })
    }

    pub fn push(&self, db: Db<'_>, sql: &mut Sql) {
        let (column, cast) = db.values().comparable(self.column);
        sql.push(&format!(" AND {column} IN ("));
        for (index, cell) in self.cells.iter().enumerate() {
            sql.separate(index, ", ").bind(cell.clone()).push(&cast);
        }
        sql.push(")");
    }
}

/// Whether a stored plaintext is the `wanted` one. A value that was adopted may be spelled as its server spelled it.
pub(super) fn matches(plain_type: PlainType, plaintext: &[u8], wanted: &[u8]) -> bool {
    let decimal = |bytes| str::from_utf8(bytes).ok()?.parse::<Decimal>().ok();
    plaintext == wanted
        || match plain_type {
            PlainType::Text | PlainType::Bytes | PlainType::Other => false,
            PlainType::Number => {
                decimal(plaintext).is_some_and(|number| Some(number) == decimal(wanted))
            }
            PlainType::Uuid if let Ok(uuid) = Uuid::from_slice(plaintext) => {
                uuid.to_string().as_bytes() == wanted
            }
            _ => str::from_utf8(plaintext)
                .ok()
                .and_then(|text| plain_type.parse(text))
                .is_some_and(|own| own == wanted),
        }
}
