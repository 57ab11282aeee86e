//! Combinations that cannot work on ciphertext.

use heck::ToUpperCamelCase;
use syn::{DeriveInput, Error, Result};

use crate::ast::{Field, Mistakes, Model, Options, camel_case};

const NO_DEFAULT: &str = "an encrypted field cannot have a database default, which would be \
    stored as plaintext; set the value in `ActiveModelBehavior::new`";
const NO_INDEX: &str = "an index cannot work on a randomly encrypted field, where equal values \
    are stored differently; use #[encrypted(searchable)]";

pub(crate) fn field(field: &Field<'_>, options: &Options) -> Result<()> {
    let refused = [
        ("primary_key", "a primary key cannot be encrypted: rotation would change it", true),
        ("ignore", "an ignored field has no column to encrypt", true),
        ("default_value", NO_DEFAULT, true),
        ("default_expr", NO_DEFAULT, true),
        ("unique", NO_INDEX, !options.searchable),
        ("unique_key", NO_INDEX, !options.searchable),
        ("indexed", NO_INDEX, !options.searchable),
    ];
    for (name, message, applies) in refused {
        if let Some(item) = field.sea_orm.find(name).filter(|_| applies) {
            return Err(Error::new_spanned(item, message));
        }
    }
    if let Some(label) = options.label.as_ref().filter(|label| label.value().is_empty()) {
        return Err(Error::new_spanned(label, "a label cannot be empty"));
    }
    if options.lowercase && !options.searchable {
        let message = "`lowercase` is for lookups; use #[encrypted(searchable, lowercase)]";
        return Err(Error::new_spanned(field.ident, message));
    }
    if options.absent_if_unreadable && !field.is_option() {
        let message = "`absent_if_unreadable` needs an `Option` field; \
            to treat the whole row as absent, call `.or_absent()` on the result of `find`";
        return Err(Error::new_spanned(field.ty, message));
    }
    Ok(())
}

/// Refuses a relation of `ModelEx` that starts from an encrypted field.
pub(crate) fn relations(input: &DeriveInput) -> Result<()> {
    // Mistakes in the options are reported once, for `Model`.
    let Ok(model) = Model::parse(input, &mut Mistakes::default()) else { return Ok(()) };
    for from in model.fields.iter().filter_map(|field| field.sea_orm.text("from")) {
        let names = from.value();
        let mut names = names.split(|c: char| !c.is_alphanumeric() && c != '_');
        let is_encrypted = |name: &str| {
            let name = name.to_upper_camel_case();
            model.encrypted().any(|(f, _)| f.variant == name || camel_case(f.ident) == name)
        };
        if names.any(is_encrypted) {
            let message = "a foreign key cannot be encrypted: it would match no row";
            return Err(Error::new_spanned(from, message));
        }
    }
    Ok(())
}
