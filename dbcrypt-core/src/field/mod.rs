//! An encrypted field: what the macro says of it, and what happens to its values.

mod adoption;
mod arrays;
pub(crate) mod column;
#[doc(hidden)]
pub mod comparing;
pub(crate) mod erasable;
mod field_type;
mod filter;
pub(crate) mod glue;
pub(crate) mod indexing;
mod json;
mod loaded;
mod mock;
mod on_read;
mod owner;
mod ownership;
mod partial;
mod pinning;
mod place;
mod projection;
#[doc(hidden)]
pub mod protection;
mod read;
pub mod registry;
mod schema;
mod secret;
pub(crate) mod session;
mod state_checks;
mod temporal;
mod types;
mod values;
mod write;

use std::fmt;
use std::sync::OnceLock;

use sea_orm::{ColumnType, Value};

pub use field_type::{FieldType, OtherTier, TierOf};
pub use json::{DecryptedJson, IntoDecryptedJson};
#[cfg(feature = "mock")]
pub use mock::connection::mock;
pub use on_read::{ReadObserver, ValueRead};
pub use owner::Owner;
pub use ownership::{BoundColumn, hand_over, save_owner};
pub use partial::{PartialField, UnmarkedField};
pub use projection::Decrypted;
pub use read::Stored;
pub use schema::{table_comment, table_ref};
pub use secret::Secret;
pub use types::Encryptable;

use crate::ColumnName;
use crate::cipher::envelope::Padding;
use crate::cipher::format::Storage;
use crate::index::Index;
use crate::metrics::ColumnCounters;
use crate::state::catalog::{Entry, StoredAs};
use crate::state::declarations::Declaration;
use crate::state::leases::Usage;
use crate::state::{Binding, Options};

/// What the attributes of a field say.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Spec {
    pub site: fn() -> ColumnName,
    /// The columns of the table's primary key.
    pub key: fn() -> Vec<&'static str>,
    pub declared_type: fn() -> Option<ColumnType>,
    pub label: Option<&'static str>,
    /// The module of the entity.
    pub module: &'static str,
    pub searchable: bool,
    pub lowercase: bool,
    pub accept_plaintext: bool,
    pub write_plaintext: bool,
    pub absent_if_unreadable: bool,
    /// Zero for none.
    pub pad: u16,
    pub bound_to: Option<Owner>,
    pub accept_unbound: bool,
    pub erasable: Option<&'static str>,
    pub index: Option<Index>,
    pub unique: bool,
    pub unique_key: bool,
    pub indexed: bool,
}

/// A field marked `#[encrypted]`.
pub struct Field {
    spec: Spec,
    stored_as: fn() -> StoredAs,
    has_one_spelling: fn() -> bool,
    is_optional: fn() -> bool,
    /// The canonical plaintext of a value that is not NULL.
    encode: fn(Value) -> Option<Vec<u8>>,
    decode: fn(Vec<u8>) -> Option<Value>,
    plain_type: fn() -> ColumnType,
    type_name: fn() -> &'static str,
    resolved: OnceLock<Resolved>,
}

struct Resolved {
    name: ColumnName,
    label: String,
    index: Option<usize>,
    stored_as: StoredAs,
    /// Whether a lookup could miss a plaintext that reads, such as `007` for the number 7.
    respells: bool,
    counters: ColumnCounters,
}

/// A [`Field`] that knows its Rust type.
#[doc(hidden)]
pub struct TypedField<T> {
    pub field: Field,
    decode: fn(Vec<u8>) -> Option<T>,
    none: fn() -> Option<T>,
}

/// Implemented by a generated type that stands for one field.
#[doc(hidden)]
pub trait Marker: 'static {
    type Value: 'static;

    fn typed() -> &'static TypedField<Self::Value>;
}

/// `Via` is inferred: within the tier, it selects how `T` comes to be supported.
#[doc(hidden)]
pub const fn typed_field<T: FieldType<Via, Tier>, Via, Tier: Copy>(
    spec: Spec,
    _: Tier,
) -> TypedField<T> {
    let field = Field {
        spec,
        stored_as: T::stored_as,
        has_one_spelling: T::has_one_spelling,
        is_optional: || T::none().is_some(),
        encode: T::encode,
        decode: |plaintext| T::decode(plaintext).map(Into::into),
        plain_type: T::column_type,
        type_name: std::any::type_name::<T>,
        resolved: OnceLock::new(),
    };
    TypedField { field, decode: T::decode, none: T::none }
}

#[doc(hidden)]
pub const fn can_be_searchable<T: FieldType<Via, Tier>, Via, Tier: Copy>(_: Tier) -> bool {
    T::SEARCHABLE
}

impl Field {
    fn resolved(&self) -> &Resolved {
        self.resolved.get_or_init(|| {
            let name = self.site();
            Resolved {
                label: self.spec.label.map_or_else(|| name.default_label(), Into::into),
                index: registry::fields().iter().position(|field| std::ptr::eq(*field, self)),
                stored_as: (self.stored_as)(),
                respells: self.spec.searchable
                    && !["007", " X"].iter().all(|text| {
                        self.spelled(text.as_bytes()).as_deref() == Some(text.as_bytes())
                    }),
                counters: ColumnCounters::new(&name),
                name,
            }
        })
    }

    /// The column, by its SQL names.
    pub fn name(&self) -> &ColumnName {
        &self.resolved().name
    }

    /// The label that the column's key is derived from.
    pub fn label(&self) -> &str {
        &self.resolved().label
    }

    /// Whether equal values are stored alike.
    pub fn is_searchable(&self) -> bool {
        self.spec.searchable
    }

    /// Whether values are folded to lower case.
    #[doc(hidden)]
    pub fn is_lowercase(&self) -> bool {
        self.spec.lowercase
    }

    #[doc(hidden)]
    pub fn search_index(&self) -> Option<Index> {
        self.spec.index
    }

    /// Whether values that are not encrypted are read too.
    pub fn accepts_plaintext(&self) -> bool {
        self.spec.accept_plaintext || self.spec.write_plaintext
    }

    #[doc(hidden)]
    pub fn entry(&self) -> Entry {
        let options = Options {
            label: self.label().into(),
            searchable: self.spec.searchable,
            padding: self.padding(),
            binding: self.binding(),
            index: self.spec.index,
            accept_plaintext: self.accepts_plaintext(),
            ..Options::default()
        };
        Entry {
            stored_as: Some(self.resolved().stored_as),
            ..Entry::new(self.name().clone(), options)
        }
    }

    /// Whether a plaintext is a value of the field's type.
    #[doc(hidden)]
    pub fn is_valid(&self, plaintext: Vec<u8>) -> bool {
        !self.is_misspelled(&plaintext) && (self.decode)(plaintext).is_some()
    }

    /// A plaintext as the field's type spells it.
    fn spelled(&self, plaintext: &[u8]) -> Option<Vec<u8>> {
        (self.encode)((self.decode)(plaintext.into())?)
    }

    pub(crate) fn respells(&self) -> bool {
        self.resolved().respells
    }

    /// Whether it reads as a value whose lookup would not find it.
    pub(crate) fn is_misspelled(&self, plaintext: &[u8]) -> bool {
        self.respells() && self.spelled(plaintext).is_some_and(|spelled| spelled != plaintext)
    }

    pub(crate) fn padding(&self) -> Padding {
        Padding::of(self.spec.pad)
    }

    pub(crate) fn binding(&self) -> Option<Binding> {
        let owner = self.spec.bound_to?.column().into();
        let erasable = self.spec.erasable.map(Into::into);
        Some(Binding { owner, accepts_unbound: self.spec.accept_unbound, erasable })
    }

    /// Like `name`, without consulting the registry, which sorts by it.
    pub(crate) fn site(&self) -> ColumnName {
        (self.spec.site)()
    }

    pub(crate) fn index(&self) -> Option<usize> {
        self.resolved().index
    }

    pub(crate) fn is_unique(&self) -> bool {
        self.spec.unique || self.spec.unique_key
    }

    /// Whether it is marked `searchable`, and equal values of its type may be stored differently.
    pub(crate) fn is_wrongly_searchable(&self) -> bool {
        self.spec.searchable && !(self.has_one_spelling)()
    }

    /// The field's type, as its entity's crate would name it.
    pub(crate) fn rust_type(&self) -> String {
        let own_crate = format!("{}::", self.spec.module.split("::").next().unwrap_or_default());
        let paths = (self.type_name)().split_inclusive(['<', ' ']);
        let relative = |path: &str| {
            path.strip_prefix(&own_crate).map_or(path.into(), |rest| format!("crate::{rest}"))
        };
        paths.map(relative).collect()
    }

    /// Adds what `dbcrypt annotate` needs, beyond the catalog, to write the field again.
    pub(crate) fn describe(&self, declaration: &mut Declaration) {
        declaration.rust_type = Some(self.rust_type());
        declaration.lowercase = self.spec.lowercase;
        declaration.write_plaintext = self.spec.write_plaintext;
        declaration.absent_if_unreadable = self.spec.absent_if_unreadable;
    }

    pub(crate) fn usage(&self) -> Usage {
        Usage {
            column: self.name().clone(),
            searchable: self.spec.searchable,
            accept_plaintext: self.accepts_plaintext(),
            write_plaintext: self.spec.write_plaintext,
            searchable_for_others: false,
            padding: self.padding(),
            written_padding: self.padding(),
            binding: self.binding(),
            reads_bound_values: true,
            index: self.spec.index,
            reads_indexed_values: true,
            reads_erasable_values: false,
            follows_moving_pins: true,
        }
    }

    pub(crate) fn storage(&self) -> Storage {
        self.resolved().stored_as.storage()
    }
}

impl fmt::Debug for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Field")
            .field("name", self.name())
            .field("label", &self.label())
            .finish_non_exhaustive()
    }
}
