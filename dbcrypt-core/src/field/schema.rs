//! The column type that a schema generated from the entity gets.

use sea_orm::sea_query::{IntoTableRef, StringLen, TableRef};
use sea_orm::{ColumnType, DbBackend, EntityName};

use super::{Field, registry, session};
use crate::cipher::envelope::MAX_OWNER_BYTES;
use crate::cipher::format::Storage;
use crate::seaorm::{drivers, table_generation};

/// MySQL indexes at most 768 characters. A composite key has to leave room for its other columns.
const INDEXED_WIDTH: u32 = 768;
const COMPOSITE_WIDTH: u32 = 512;

/// `longtext` on MySQL, whose `text` ends at 64 KiB. To the others, the length is a comment.
const LONG_TEXT_ANYWHERE: &str = "text /*!(4294967295)*/";

/// `EntityName::comment`. Generating a table is the only use of a column's definition that needs more
/// than a standard type.
pub fn table_comment<E: EntityName>(
    entity: &E,
    comment: Option<&'static str>,
) -> Option<&'static str> {
    let own = registry::fields().iter().filter(|field| field.name().table == entity.table_name());
    table_generation::begin(own.filter_map(|field| field.index()).collect());
    comment
}

/// `EntityName::table_ref`.
pub fn table_ref<E: EntityName>(entity: &E) -> TableRef {
    table_generation::end();
    crate::seaorm::batches::begin();
    match entity.schema_name() {
        Some(schema) => (schema.to_owned(), *entity).into_table_ref(),
        None => (*entity).into_table_ref(),
    }
}

/// The kinds of database that a table may be for.
fn backends() -> Vec<DbBackend> {
    session::with(|session| session?.backend())
        .map_or_else(drivers::linked, |backend| vec![backend])
}

/// Where the database is known, the type is spelled as schema sync will find it.
fn long_text() -> ColumnType {
    match &backends()[..] {
        [DbBackend::MySql] => ColumnType::custom("LONGTEXT"),
        possible if possible.is_empty() || possible.contains(&DbBackend::MySql) => {
            ColumnType::custom(LONG_TEXT_ANYWHERE)
        }
        _ => ColumnType::Text,
    }
}

impl Field {
    fn is_being_created(&self) -> bool {
        self.index().is_some_and(table_generation::is_asking_for)
    }

    /// The most bytes that padding and owner add to a value.
    fn overhead(&self) -> u32 {
        u32::from(self.spec.pad) + self.spec.bound_to.map_or(0, |_| MAX_OWNER_BYTES as u32)
    }

    #[doc(hidden)]
    pub fn column_type(&self) -> ColumnType {
        let spec = &self.spec;
        let declared = (spec.declared_type)().unwrap_or_else(self.plain_type);
        let width = (spec.unique_key.then_some(COMPOSITE_WIDTH))
            .or((spec.unique || spec.indexed).then_some(INDEXED_WIDTH))
            .map(StringLen::N);
        match (self.storage(), width, declared) {
            (_, None, ColumnType::Custom(name)) if is_unbounded(&name.to_string()) => {
                ColumnType::Custom(name)
            }
            (Storage::Text, Some(width), _) => ColumnType::String(width),
            (Storage::Binary, Some(width), _) => ColumnType::VarBinary(width),
            // Schema sync misreads MySQL's `blob`.
            (Storage::Binary, None, _)
                if self.is_being_created() && backends() == [DbBackend::MySql] =>
            {
                ColumnType::custom("longblob")
            }
            (Storage::Binary, None, _) => ColumnType::Blob,
            (Storage::Text, None, declared)
                if may_outgrow_text(&declared, self.overhead()) && self.is_being_created() =>
            {
                long_text()
            }
            (Storage::Text, None, _) => ColumnType::Text,
        }
    }
}

/// Whether a custom type is one like `longblob`, and not one like `inet` that describes the plaintext.
fn is_unbounded(name: &str) -> bool {
    let name = name.to_lowercase();
    ["text", "blob", "bytea"].iter().any(|word| name.contains(word))
}

fn may_outgrow_text(plain: &ColumnType, overhead: u32) -> bool {
    match plain {
        // Four bytes a character, and a third more for base64.
        ColumnType::String(StringLen::N(characters)) => {
            characters.saturating_add(overhead / 4) > 12_000
        }
        ColumnType::String(StringLen::Max)
        | ColumnType::Text
        | ColumnType::Array(_)
        | ColumnType::Vector(_)
        | ColumnType::Json
        | ColumnType::JsonBinary => true,
        _ => false,
    }
}
