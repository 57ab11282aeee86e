//! Every `#[encrypted]` field that is linked into this program.

use std::sync::LazyLock;

pub use crate::field::Field;

pub(crate) mod entry {
    #[doc(hidden)]
    pub struct Registration(pub &'static super::Field);

    inventory::collect!(Registration);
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
