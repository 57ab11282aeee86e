//! Combinations that cannot work on ciphertext.

use heck::ToUpperCamelCase;
use quote::ToTokens;
use syn::{DeriveInput, Error, Result};

use crate::ast::{Field, Mistakes, Model, Options, camel_case};

const NO_DEFAULT: &str = "an encrypted field cannot have a database default, which would be \
    stored as plaintext; set the value in `ActiveModelBehavior::new`";
const NO_INDEX: &str = "an index cannot work on a randomly encrypted field, where equal values \
    are stored differently; use #[encrypted(searchable)]";

pub(crate) fn field(model: &Model<'_>, field: &Field<'_>, options: &Options) -> Result<()> {
    padding(field, options)?;
    erasure(options)?;
    binding(model, field, options)?;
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
    if options.index.is_some() && options.searchable {
        let message = "a `searchable` field cannot have an `index`; keep `searchable` for `unique` and \
            for lookups with `eq`, and `index` for everything else";
        return Err(Error::new_spanned(field.ident, message));
    }
    if options.absent_if_unreadable && !field.is_option() {
        let message = "`absent_if_unreadable` needs an `Option` field; \
            to treat the whole row as absent, call `.or_absent()` on the result of `find`";
        return Err(Error::new_spanned(field.ty, message));
    }
    Ok(())
}

fn padding(field: &Field<'_>, options: &Options) -> Result<()> {
    let Some(pad) = &options.pad else { return Ok(()) };
    let has = |name| field.sea_orm.find(name).is_some();
    let (most, why) = match () {
        () if has("unique_key") => (256, ", so that a value fits the index"),
        () if has("unique") || has("indexed") => (512, ", so that a value fits the index"),
        () => (16_384, ""),
    };
    match pad.base10_parse::<u16>() {
        Ok(bytes) if (2..=most).contains(&bytes) => Ok(()),
        _ => Err(Error::new_spanned(
            pad,
            format!("`pad` is a number of bytes from 2 to {most}{why}"),
        )),
    }
}

fn erasure(options: &Options) -> Result<()> {
    let Some(kind) = &options.erasable else { return Ok(()) };
    let is_word = |text: String| {
        (1..=32).contains(&text.len())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
    };
    let message = match () {
        () if options.searchable => {
            "an erasable field cannot be `searchable`: equal values are stored alike under a key that all \
             owners share, so they could still be recognised after an erasure"
        }
        () if options.index.is_some() => {
            "an erasable field cannot have an `index`: its tag is under a key that all owners share, so it \
             would outlive an erasure. `.search()` works without one"
        }
        () if options.bound_to.is_none() => {
            "`erasable` needs `bound_to = \"...\"`, the column that says whose value it is"
        }
        () if !is_word(kind.value()) => {
            "a kind of owner is a word of up to 32 letters, digits, `_` and `-`, such as \"patient\""
        }
        () => return Ok(()),
    };
    Err(Error::new_spanned(kind, message))
}

fn binding(model: &Model<'_>, field: &Field<'_>, options: &Options) -> Result<()> {
    let Some(name) = &options.bound_to else {
        let message = "`accept_unbound` needs `bound_to = \"...\"`";
        return if options.accept_unbound {
            Err(Error::new_spanned(field.ident, message))
        } else {
            Ok(())
        };
    };
    let message = match model.owner(options) {
        _ if options.searchable => {
            "a bound field cannot be `searchable`, since a lookup does not know the owner; \
             filter by the owner column, or search a second field that is not bound"
        }
        None => {
            "the model has no such column; name the field that holds the owner, such as \"user_id\""
        }
        Some(owner) if owner.encrypted.is_some() => {
            "an owner cannot be encrypted; bind to a plain column, such as the user's ID"
        }
        Some(owner) if is_auto_increment(model, owner) => {
            "an auto-increment key is not known before the insert; bind to a column such as \
             \"user_id\", or to a key that the application makes, with `auto_increment = false`"
        }
        Some(owner) if !may_be_plain(owner) => {
            "an owner must be a plain integer, string or UUID; bind to a column such as \"user_id\""
        }
        Some(_) => return Ok(()),
    };
    Err(Error::new_spanned(name, message))
}

/// The identifiers in a field's type.
fn type_names(field: &Field<'_>) -> Vec<String> {
    let text = field.ty.to_token_stream().to_string();
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|name| !name.is_empty())
        .map(Into::into)
        .collect()
}

/// As SeaORM decides it.
fn is_auto_increment(model: &Model<'_>, field: &Field<'_>) -> bool {
    let is_key = |field: &Field<'_>| field.sea_orm.find("primary_key").is_some();
    let is_counted = match field.sea_orm.find("auto_increment") {
        Some(option) => option.to_token_stream().to_string().ends_with("true"),
        None => {
            !type_names(field).iter().any(|name| name.ends_with("String") || name.ends_with("Uuid"))
        }
    };
    is_counted && is_key(field) && model.columns().filter(|field| is_key(field)).count() == 1
}

/// `init` checks the types that a name does not give away.
fn may_be_plain(field: &Field<'_>) -> bool {
    const OTHERS: [&str; 9] =
        ["bool", "f32", "f64", "Vec", "Json", "Decimal", "Date", "Time", "char"];
    let is_other = |name: &String| OTHERS.contains(&name.as_str()) || name.starts_with("DateTime");
    !type_names(field).iter().any(is_other)
        && ["save_as", "select_as"].iter().all(|cast| field.sea_orm.find(cast).is_none())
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
