//! `FromQueryResult` for a `#[dbcrypt::partial]` struct. Other fields are read as SeaORM reads them.

use heck::ToUpperCamelCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{DeriveInput, ExprPath, Field, Ident, LitStr, Meta, Result, Type};

use super::entity::optional;
use super::fields::tier;
use super::row::from_query_result_optional;
use crate::ast::{SeaOrm, named_fields};

/// The SeaORM derive that is stood in for. They name a nested struct's columns differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Derive {
    PartialModel,
    QueryResult,
}

pub(crate) fn from_query_result(input: &DeriveInput, derive: Derive) -> Result<TokenStream> {
    let entity =
        SeaOrm::parse(&input.attrs)?.text("entity").map(LitStr::parse::<Type>).transpose()?;
    let siblings = siblings(input)?;
    let (mut reads, mut values) = (Vec::new(), Vec::new());
    for (position, (ident, field)) in named_fields(input)?.enumerate() {
        let (options, read) = (SeaOrm::parse(&field.attrs)?, format_ident!("__field_{position}"));
        let is_encrypted = field.attrs.iter().any(|attr| attr.path().is_ident("encrypted"));
        if let Some(item) = options.find("skip").or(options.find("nested")).filter(|_| is_encrypted)
        {
            return Err(syn::Error::new_spanned(
                item,
                "only a column can be #[encrypted]; mark the fields of a nested struct instead",
            ));
        }
        if options.find("skip").is_some() {
            values.push(quote!(#ident: ::core::default::Default::default()));
            continue;
        }
        let alias = options
            .text("from_alias")
            .or(options.text("alias"))
            .filter(|_| derive == Derive::QueryResult);
        let name = alias.map_or_else(|| ident.unraw().to_string(), LitStr::value);
        let outcome = if let Some(nested) = options.find("nested") {
            let own =
                if derive == Derive::PartialModel { format!("{name}_") } else { String::new() };
            let prefix = nested_prefix(nested)?.unwrap_or(own);
            quote!(sea_orm::FromQueryResult::from_query_result_nullable(
                __row,
                &::std::format!("{}{}", __prefix, #prefix)
            ))
        } else if is_encrypted {
            decrypted(field, &name, column(ident, field, &options, entity.as_ref())?, &siblings)
        } else {
            quote!({
                static FIELD: ::dbcrypt::__private::UnmarkedField = ::dbcrypt::__private::UnmarkedField::new();
                FIELD.read(__row, __prefix, #name)
            })
        };
        // A NULL may only mean that a joined row is absent, so every other error goes first.
        reads.push(quote! {
            let #read = match #outcome {
                ::core::result::Result::Err(error @ sea_orm::TryGetError::DbErr(_)) => return ::core::result::Result::Err(error),
                outcome => outcome,
            };
        });
        values.push(quote!(#ident: #read?));
    }
    let (ident, (generics, arguments, bounds)) = (&input.ident, input.generics.split_for_impl());
    let fails_closed = from_query_result_optional();
    Ok(quote! {
        #[automatically_derived]
        impl #generics sea_orm::FromQueryResult for #ident #arguments #bounds {
            fn from_query_result(row: &sea_orm::QueryResult, prefix: &str) -> ::core::result::Result<Self, sea_orm::DbErr> {
                ::core::result::Result::Ok(Self::from_query_result_nullable(row, prefix)?)
            }

            #fails_closed

            fn from_query_result_nullable(
                __row: &sea_orm::QueryResult,
                __prefix: &str,
            ) -> ::core::result::Result<Self, sea_orm::TryGetError> {
                #(#reads)*
                ::core::result::Result::Ok(Self { #(#values,)* })
            }
        }
    })
}

/// Each field's name, and the variant of `Column` that it stands for. A bound field finds its owner
/// among them.
fn siblings(input: &DeriveInput) -> Result<TokenStream> {
    let mut pairs = Vec::new();
    for (ident, field) in named_fields(input)? {
        let (name, options) = (ident.unraw().to_string(), SeaOrm::parse(&field.attrs)?);
        let variant =
            options.text("from_col").map_or(name.clone(), LitStr::value).to_upper_camel_case();
        pairs.push(quote!((#name, #variant)));
    }
    Ok(quote!(&[#(#pairs),*]))
}

fn nested_prefix(nested: &Meta) -> Result<Option<String>> {
    let Meta::List(list) = nested else { return Ok(None) };
    let mut prefix = None;
    list.parse_nested_meta(|meta| match meta.path.is_ident("prefix") {
        true => meta.value()?.parse().map(|text: LitStr| prefix = Some(text.value())),
        false => Err(meta.error("expected `prefix = \"...\"`")),
    })?;
    Ok(prefix.filter(|prefix| !prefix.is_empty()))
}

/// The entity's column that a field is read from, if the struct says.
fn column(
    ident: &Ident,
    field: &Field,
    options: &SeaOrm,
    entity: Option<&Type>,
) -> Result<Option<TokenStream>> {
    let mut given = None;
    for attr in field
        .attrs
        .iter()
        .filter(|attr| attr.path().is_ident("encrypted") && !matches!(attr.meta, Meta::Path(_)))
    {
        attr.parse_nested_meta(|meta| match meta.path.is_ident("column") {
            true => meta.value()?.parse::<LitStr>()?.parse().map(|path: ExprPath| given = Some(path)),
            false => Err(meta.error("the entity has the options; here only `column = \"entity::Column::Name\"` is known")),
        })?;
    }
    let expression = options.text("from_expr");
    let is_column = |path: &ExprPath| {
        path.path.segments.iter().nth_back(1).is_some_and(|parent| parent.ident == "Column")
    };
    if let Some(path) = given.or_else(|| expression?.parse().ok().filter(is_column)) {
        return Ok(Some(quote!(#path)));
    }
    let Some(entity) = entity.filter(|_| expression.is_none()) else { return Ok(None) };
    let name = options.text("from_col").map_or_else(|| ident.unraw().to_string(), LitStr::value);
    let variant: Ident = LitStr::new(&name.to_upper_camel_case(), ident.span()).parse()?;
    Ok(Some(quote!(<#entity as sea_orm::EntityTrait>::Column::#variant)))
}

fn decrypted(
    field: &Field,
    name: &str,
    column: Option<TokenStream>,
    siblings: &TokenStream,
) -> TokenStream {
    let (ty, tier) = (&field.ty, tier(&field.ty));
    let column = optional(column.map(|column| quote!(|| ::dbcrypt::__private::site(#column))));
    let read = quote_spanned!(ty.span()=> read::<#ty, _, _>);
    quote!({
        static FIELD: ::dbcrypt::__private::PartialField = ::dbcrypt::__private::PartialField::new(#name, #column, #siblings);
        FIELD.#read(__row, __prefix, #tier)
    })
}
