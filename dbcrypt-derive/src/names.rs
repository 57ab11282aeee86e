//! The names that SeaORM gives a field. `tests/fields/entity_attributes.rs` compares them with its own.

use heck::{
    ToKebabCase, ToLowerCamelCase, ToShoutySnakeCase, ToSnakeCase, ToTitleCase, ToUpperCamelCase,
};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, Meta, Result, Token};

use crate::ast::{Field, Model, camel_case, text_of};

/// `name` in a style of `rename_all`, if there is such a style.
fn restyled(name: &str, style: &str) -> Option<String> {
    Some(match style {
        "PascalCase" | "camel_case" => name.to_upper_camel_case(),
        "camelCase" => {
            let pascal = name.to_upper_camel_case();
            let (first, rest) = pascal.split_at(pascal.chars().next().map_or(0, char::len_utf8));
            first.to_lowercase() + rest
        }
        "mixed_case" => name.to_lower_camel_case(),
        "snake_case" | "snek_case" => name.to_snake_case(),
        "SCREAMING_SNAKE_CASE" | "shouty_snake_case" | "shouty_snek_case" => {
            name.to_shouty_snake_case()
        }
        "kebab-case" | "kebab_case" => name.to_kebab_case(),
        "SCREAMING-KEBAB-CASE" => name.to_kebab_case().to_uppercase(),
        "title_case" => name.to_title_case(),
        "lowercase" => name.to_lowercase(),
        "UPPERCASE" => name.to_uppercase(),
        _ => return None,
    })
}

/// The column's name, where `DeriveColumn` is not to take it from the variant.
pub(crate) fn column(model: &Model<'_>, field: &Field<'_>) -> Result<Option<String>> {
    let (own, pascal) = (field.ident.unraw().to_string(), camel_case(field.ident));
    Ok(match (field.sea_orm.text("column_name"), model.sea_orm.text("rename_all")) {
        (Some(name), _) => Some(name.value()),
        (None, Some(style)) => Some(restyled(&pascal, &style.value()).ok_or_else(|| {
            Error::new_spanned(style, "unknown style; try \"camelCase\" or \"snake_case\"")
        })?),
        (None, None) => (pascal.to_snake_case() != own).then(|| own.to_snake_case()),
    })
}

/// The key that serde reads the field from.
pub(crate) fn json_key(model: &Model<'_>, field: &Field<'_>) -> String {
    let own = field.ident.unraw().to_string();
    serde_option(field.attrs, "rename")
        .or_else(|| restyled(&own, &serde_option(model.attrs, "rename_all")?))
        .unwrap_or(own)
}

/// The value of `name = "..."` or `name(deserialize = "...")`.
fn serde_option(attrs: &[Attribute], name: &str) -> Option<String> {
    let items = |meta: &Meta| {
        let list = meta.require_list().ok()?;
        list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok()
    };
    let value = |item: Meta| match items(&item) {
        Some(sides) => {
            Some(text_of(sides.iter().find(|side| side.path().is_ident("deserialize"))?)?.value())
        }
        None => Some(text_of(&item)?.value()),
    };
    let all = attrs
        .iter()
        .filter(|attr| attr.path().is_ident("serde"))
        .filter_map(|attr| items(&attr.meta));
    all.flatten().filter(|item| item.path().is_ident(name)).filter_map(value).next_back()
}
