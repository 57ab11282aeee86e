//! An `#[encrypted]` field of a `#[dbcrypt::partial]` struct.

use std::sync::OnceLock;

use sea_orm::{DbErr, QueryResult, TryGetError, TryGetable, Value};

use super::place::Place;
use super::read::Found;
use super::{Field, FieldType, registry, session};
use crate::cipher::format::Header;
use crate::database::{Cell, CellType};
use crate::{Cause, ColumnName};

#[doc(hidden)]
pub struct PartialField {
    /// Its name in the row.
    alias: &'static str,
    column: Option<fn() -> ColumnName>,
    candidates: OnceLock<Vec<&'static Field>>,
    /// The names of the struct's fields, each with the variant of `Column` that it stands for.
    siblings: &'static [(&'static str, &'static str)],
}

impl PartialField {
    pub const fn new(
        alias: &'static str,
        column: Option<fn() -> ColumnName>,
        siblings: &'static [(&'static str, &'static str)],
    ) -> Self {
        Self { alias, column, candidates: OnceLock::new(), siblings }
    }

    pub fn read<T: FieldType<Via, Tier>, Via, Tier: Copy>(
        &self,
        row: &QueryResult,
        prefix: &str,
        _: Tier,
    ) -> Result<T, TryGetError> {
        let candidates = self.candidates.get_or_init(|| self.find_candidates());
        let first = candidates.first().ok_or_else(|| self.unknown())?;
        let name = format!("{prefix}{}", self.alias);
        let cell = first.cell(row, name.as_str())?;
        let field = whose(candidates, &cell).unwrap_or(first);
        let owner = self.owner_in(row, prefix, field);
        // The struct may take the value as another type than the entity does.
        let convert = |plaintext: Vec<u8>| match (field.decode)(plaintext.clone())? {
            Value::Array(..) => T::decode(plaintext),
            value => T::try_from(value).ok().or_else(|| T::decode(plaintext)),
        };
        let place = Place { row, prefix: &|| format!("{prefix}{}", field.prefix_in(self.alias)) };
        let value = field.open((cell, place), owner.as_ref(), convert).map_err(DbErr::from)?;
        value.or_else(T::none).ok_or(TryGetError::Null(name))
    }

    /// The owner is under the name of the struct's field for it, or else under its column's.
    fn owner_in(&self, row: &QueryResult, prefix: &str, field: &Field) -> Option<Value> {
        let owner = field.spec.bound_to?;
        let siblings = self.siblings.iter().filter(|(_, variant)| *variant == owner.variant());
        let names = siblings.map(|(name, _)| *name).chain([owner.column()]);
        [field.prefix_in(self.alias), ""].into_iter().find_map(|own| {
            names
                .clone()
                .find_map(|name| field.owner_in(row, |_| Some(format!("{prefix}{own}{name}"))))
        })
    }

    /// Without a column it goes by name. It never tries the rest, since a value that was copied
    /// from another column must not open.
    fn find_candidates(&self) -> Vec<&'static Field> {
        let such = |is_meant: &dyn Fn(&ColumnName) -> bool| -> Vec<_> {
            registry::fields().iter().copied().filter(|field| is_meant(field.name())).collect()
        };
        if let Some(column) = self.column.map(|column| column()) {
            return such(&|name| *name == column);
        }
        let named = such(&|name| name.column == self.alias);
        if named.is_empty() {
            such(&|name| self.alias.ends_with(&format!("_{}", name.column)))
        } else {
            named
        }
    }

    fn unknown(&self) -> DbErr {
        DbErr::Type(match self.column {
            Some(column) => format!(
                "{} is not an #[encrypted] field of its entity; take the attribute off `{}`",
                column(),
                self.alias
            ),
            None => format!(
                "no encrypted column is named `{}`; say which it is with #[encrypted(column = \"entity::Column::Name\")]",
                self.alias
            ),
        })
    }
}

/// A field of such a struct that is not marked `#[encrypted]`.
#[doc(hidden)]
pub struct UnmarkedField(OnceLock<bool>);

impl UnmarkedField {
    #[expect(clippy::new_without_default, reason = "it is for a static")]
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Reads it as SeaORM does, unless it would get ciphertext.
    pub fn read<T: TryGetable>(
        &self,
        row: &QueryResult,
        prefix: &str,
        alias: &str,
    ) -> Result<T, TryGetError> {
        let may_get_ciphertext = self.0.get_or_init(|| {
            let own = std::any::type_name::<T>();
            let is_named_alike =
                registry::fields().iter().any(|field| alias.ends_with(&field.name().column));
            !own.contains("::Decrypted<")
                && (is_named_alike || own.contains("::String") || own.contains("Vec<u8>"))
        });
        if *may_get_ciphertext
            && let Ok(Some(stored)) =
                Cell::read(row, format!("{prefix}{alias}").as_str(), CellType::Text)
                    .map(Cell::into_bytes)
            && let Some(header) = Header::of_whole(&stored)
            && let Some(field) = registry::fields().iter().find(|field| opens(field, &stored))
        {
            let error = field.unreadable(Cause::FieldNotMarked, Some(header));
            let place = Place { row, prefix: &|| prefix.into() };
            return Err(DbErr::from(field.placed(error, place)).into());
        }
        row.try_get_nullable(prefix, alias)
    }
}

fn opens(field: &Field, stored: &[u8]) -> bool {
    session::with(|session| {
        session
            .is_some_and(|session| session.with_cipher(field, |cipher| cipher.open(stored).is_ok()))
    })
}

/// Picks the field that the value was encrypted for. If there is none, it picks one that will refuse
/// the value.
fn whose(candidates: &[&'static Field], cell: &Found) -> Option<&'static Field> {
    let ([_, _, ..], Found::Stored(stored)) = (candidates, cell) else { return None };
    let is_strict = |field: &Field| !field.accepts_plaintext() && !field.spec.absent_if_unreadable;
    let all = || candidates.iter().copied();
    all().find(|field| opens(field, stored)).or_else(|| all().find(|field| is_strict(field)))
}
