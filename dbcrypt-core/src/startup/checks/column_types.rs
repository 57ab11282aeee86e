//! Whether a column, as it is defined, can hold a field. A start only warns, since a migration may
//! follow it.

use sea_orm::DbBackend;

use crate::cipher::format::Storage;
use crate::database::{Class, Column, Db};
use crate::{ColumnName, escape};

pub(in crate::startup) fn is_fit(db: Db<'_>, column: &Column, storage: Storage) -> bool {
    match (column.class, storage) {
        (Class::Text, Storage::Text) | (Class::Binary, Storage::Binary) | (Class::Any(_), _) => {
            true
        }
        (Class::Binary, Storage::Text) => db.backend() == DbBackend::MySql,
        _ => false,
    }
}

pub fn complaints(db: Db<'_>, name: &ColumnName, column: &Column, storage: Storage) -> Vec<String> {
    let unfit = (!is_fit(db, column, storage)).then(|| {
        format!(
            "{name} is of type {}, which cannot hold its field's ciphertext, so writes to it fail; alter it to a {} type",
            escape::line(&column.declared),
            if storage == Storage::Binary { "binary" } else { "text" }
        )
    });
    let default = column.has_default.then(|| {
        format!(
            "{name} has a default in the database, so an insert that leaves the field out stores plaintext; drop the default"
        )
    });
    unfit.into_iter().chain(default).collect()
}
