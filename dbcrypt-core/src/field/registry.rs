//! Every `#[encrypted]` field that is linked into this program.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use sea_orm::sea_query::{TableName, TableRef};

use crate::ColumnName;
pub use crate::field::Field;

pub(crate) mod entry {
    #[doc(hidden)]
    pub struct Registration(pub &'static super::Field);

    /// The relations of one entity.
    #[doc(hidden)]
    pub struct Relations(pub fn() -> Vec<sea_orm::RelationDef>);

    inventory::collect!(Registration);
    inventory::collect!(Relations);
}

static FIELDS: LazyLock<Vec<&'static Field>> = LazyLock::new(|| {
    let mut fields: Vec<_> =
        inventory::iter::<entry::Registration>().map(|entry| entry.0).collect();
    fields.sort_by_cached_key(|field| field.site());
    fields
});

/// The registered fields, ordered by name. The attribute that encrypts a field puts it here.
pub fn fields() -> &'static [&'static Field] {
    &FIELDS
}

/// One field for each column, since several entities may declare the same.
pub(crate) fn columns() -> impl Iterator<Item = &'static Field> {
    fields().chunk_by(|a, b| a.name() == b.name()).map(|same_column| same_column[0])
}

/// The columns at either end of a relation of any `#[dbcrypt::model]`.
pub(crate) fn joined_columns() -> BTreeSet<ColumnName> {
    let mut columns = BTreeSet::new();
    for relation in inventory::iter::<entry::Relations>().flat_map(|entry| entry.0()) {
        for end in [(relation.from_tbl, relation.from_col), (relation.to_tbl, relation.to_col)] {
            let (TableRef::Table(TableName(schema, table), _), key) = end else { continue };
            let schema = schema.map(|schema| schema.1.inner());
            let name = |column: sea_orm::DynIden| {
                ColumnName::new(schema.as_deref(), &table.inner(), &column.inner())
            };
            columns.extend(key.into_iter().map(name));
        }
    }
    columns
}
