//! The attributes. Each replaces SeaORM's derive, and `Debug`, with ours.

use proc_macro2::{TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::punctuated::Punctuated;
use syn::{Attribute, Error, ItemStruct, Path, Token, parse_quote};

pub(crate) fn expand(arguments: &TokenStream, mut item: ItemStruct) -> TokenStream {
    let misplaced = (!arguments.is_empty()).then(|| {
        let message = "#[dbcrypt::model] takes no options; put them on #[encrypted(...)]";
        Error::new_spanned(arguments, message).into_compile_error()
    });
    let mut field_attributes = item.fields.iter().flat_map(|field| &field.attrs);
    if !field_attributes.any(may_be_encrypted) {
        let is_entity = item.ident == "Model" && derives(&item.attrs, "DeriveEntityModel");
        let relations = is_entity.then(crate::expand::relations);
        return quote!(#misplaced #item #relations);
    }
    // SeaORM's attribute goes first. It copies ours onto both `Model` and `ModelEx`.
    if let Some(position) = item.attrs.iter().position(is_sea_orm_model) {
        let sea_orm_model = item.attrs.remove(position);
        return quote!(#misplaced #sea_orm_model #[::dbcrypt::model] #item);
    }
    if swap_derives(&mut item.attrs) {
        return quote!(#misplaced #item);
    }
    let message = match derives(&item.attrs, "DeriveModel") {
        true => {
            "the expanded entity format is unsupported; generate entities with `--entity-format compact` or `dense`"
        }
        false => "#[dbcrypt::model] must stand above #[derive(DeriveEntityModel)]",
    };
    refuse(item, message)
}

/// `#[dbcrypt::partial]`. SeaORM goes on choosing the columns, and we read them.
pub(crate) fn expand_partial(arguments: &TokenStream, mut item: ItemStruct) -> TokenStream {
    if !arguments.is_empty() {
        return refuse(item, "#[dbcrypt::partial] takes no options; put them on #[encrypted(...)]");
    }
    let is_query_result = derives(&item.attrs, "FromQueryResult");
    if !is_query_result && !derives(&item.attrs, "DerivePartialModel") {
        return refuse(
            item,
            "#[dbcrypt::partial] must stand above #[derive(DerivePartialModel)] or #[derive(FromQueryResult)]",
        );
    }
    let mut replaced = Vec::new();
    replace_derives(&mut item.attrs, |name, path| match name {
        "FromQueryResult" => {
            replaced.push(path.clone());
            Some(quote!(::dbcrypt::__private::EncryptedQueryResult))
        }
        "DerivePartialModel" if !is_query_result => {
            Some(quote!(#path, ::dbcrypt::__private::EncryptedPartialModel))
        }
        _ => None,
    });
    item.attrs.push(parse_quote!(#[sea_orm(from_query_result = "false")]));
    // The user's import of the replaced derive is still in use.
    quote! {
        #item
        #(#[allow(unused_imports)] use #replaced as _;)*
    }
}

/// The error, and the struct without what would cause further ones.
fn refuse(mut item: ItemStruct, message: &str) -> TokenStream {
    let error = Error::new_spanned(&item.ident, message).into_compile_error();
    for field in &mut item.fields {
        field.attrs.retain(|attr| !may_be_encrypted(attr));
    }
    quote!(#error #item)
}

fn may_be_encrypted(attr: &Attribute) -> bool {
    fn mentions(tokens: TokenStream) -> bool {
        tokens.into_iter().any(|token| match token {
            TokenTree::Ident(ident) => ident == "encrypted",
            TokenTree::Group(group) => mentions(group.stream()),
            _ => false,
        })
    }
    attr.path().is_ident("encrypted")
        || attr.path().is_ident("cfg_attr") && mentions(attr.meta.to_token_stream())
}

fn is_sea_orm_model(attr: &Attribute) -> bool {
    matches!(last_segment(attr.path()).as_str(), "model" | "compact_model")
}

fn last_segment(path: &Path) -> String {
    let last = path.segments.last();
    last.map(|segment| segment.ident.to_string()).unwrap_or_default()
}

/// Returns whether the struct derives one of SeaORM's model macros.
fn swap_derives(attrs: &mut [Attribute]) -> bool {
    replace_derives(attrs, |name, path| match name {
        "DeriveEntityModel" => Some(quote!(::dbcrypt::__private::EncryptedModel)),
        "DeriveModelEx" => Some(quote!(#path, ::dbcrypt::__private::EncryptedModelEx)),
        _ => None,
    })
}

fn derive_list(attr: &Attribute) -> Option<Punctuated<Path, Token![,]>> {
    attr.parse_args_with(Punctuated::parse_terminated)
        .ok()
        .filter(|_| attr.path().is_ident("derive"))
}

fn derives(attrs: &[Attribute], wanted: &str) -> bool {
    attrs.iter().filter_map(derive_list).flatten().any(|path| last_segment(&path) == wanted)
}

/// Replaces `Debug` too. Returns whether `replacement` had one for any derive.
fn replace_derives(
    attrs: &mut [Attribute],
    mut replacement: impl FnMut(&str, &Path) -> Option<TokenStream>,
) -> bool {
    let mut found = false;
    for attr in attrs {
        let Some(derives) = derive_list(attr) else { continue };
        let derives = derives.iter().map(|path| match last_segment(path).as_str() {
            "Debug" => quote!(::dbcrypt::__private::RedactedDebug),
            name => {
                replacement(name, path).inspect(|_| found = true).unwrap_or_else(|| quote!(#path))
            }
        });
        *attr = parse_quote!(#[derive(#(#derives),*)]);
    }
    found
}
