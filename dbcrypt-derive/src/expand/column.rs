//! `Column`, and each column's definition.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Type};

use super::entity::optional;
use super::fields::{bound_columns, marker, typed};
use crate::ast::{Field, Model, inside_option};
use crate::names;

/// The field's variant of `Column` or `PrimaryKey`, as it is declared.
pub(super) fn variant(model: &Model<'_>, field: &Field<'_>) -> TokenStream {
    let (variant, name) = (&field.variant, names::column(model, field).ok().flatten().into_iter());
    quote!(#(#[sea_orm(column_name = #name)])* #variant)
}

pub(super) fn items(model: &Model<'_>) -> TokenStream {
    let vis = model.vis;
    let mistake = model
        .columns()
        .find_map(|field| names::column(model, field).err())
        .map(Error::into_compile_error);
    let declared = model.columns().map(|field| variant(model, field));
    let variants: Vec<_> = model.columns().map(|field| &field.variant).collect();
    let (definitions, json_keys) = (
        model.columns().map(definition),
        model.columns().map(|field| names::json_key(model, field)),
    );
    let enum_names = model.columns().map(|field| match (&field.encrypted, value_type(field)) {
        (None, ty) => {
            quote_spanned!(ty.span()=> <#ty as sea_orm::sea_query::ValueType>::enum_type_name())
        }
        _ => quote!(::core::option::Option::None),
    });
    let handling = model.columns().map(|field| {
        let [select_as, save_as] =
            ["select_as", "save_as"].map(|name| optional(field.sea_orm.text(name)));
        match (&field.encrypted, typed(field)) {
            // Drop the field's casts: they are for the plaintext, and would fail on ciphertext or
            // destroy it.
            (Some(_), typed) => quote!(Encrypted(&#typed.field)),
            (None, _) => quote!(Plain { select_as: #select_as, save_as: #save_as }),
        }
    });
    let comparing = model.columns().map(|field| {
        let (ty, marker) = (field.ty, marker(field));
        let how = match field.encrypted {
            Some(_) => quote!(encrypted::<decrypted::#marker>),
            None => quote!(plain::<#ty>),
        };
        quote!(::dbcrypt::__private::Comparing::#how(
            ::dbcrypt::__private::OrderOf::<#ty>::EQUALS,
            ::dbcrypt::__private::OrderOf::<#ty>::ORDER,
        ))
    });
    let bound = bound_columns(model).into_iter();
    quote! {
        #mistake

        /// The table's columns.
        #[derive(Copy, Clone, Debug, sea_orm::EnumIter, sea_orm::DeriveColumn)]
        #[allow(missing_docs, clippy::enum_variant_names)]
        #vis enum Column { #(#declared,)* }

        #[automatically_derived]
        impl ::dbcrypt::__private::EntityColumn for Column {
            fn handling(self) -> ::dbcrypt::__private::Handling {
                match self { #(Self::#variants => ::dbcrypt::__private::Handling::#handling,)* }
            }

            // Inline, so that only a program that searches compiles it.
            #[inline]
            fn comparing(self) -> ::dbcrypt::__private::Comparing {
                #[allow(unused_imports)]
                use ::dbcrypt::__private::Unordered as _;
                match self { #(Self::#variants => #comparing,)* }
            }

            fn definition(self) -> sea_orm::ColumnDef {
                match self { #(Self::#variants => #definitions,)* }
            }

            fn enum_name(self) -> ::core::option::Option<&'static str> {
                match self { #(Self::#variants => #enum_names,)* }
            }

            fn serde_name(self) -> &'static str {
                match self { #(Self::#variants => #json_keys,)* }
            }
        }

        ::dbcrypt::__private::column_trait!(Column, Entity #(, #bound)*);
    }
}

/// SeaORM takes only the bare word `Option` to mean that a column is nullable.
fn optional_type<'a>(field: &Field<'a>) -> Option<&'a Type> {
    inside_option(field.ty).filter(|_| field.ty.to_token_stream().to_string().starts_with("Option"))
}

fn value_type<'a>(field: &Field<'a>) -> &'a Type {
    optional_type(field).unwrap_or(field.ty)
}

/// An expression for the column's `ColumnDef`.
fn definition(field: &Field<'_>) -> TokenStream {
    let (options, ty, typed) = (&field.sea_orm, value_type(field), typed(field));
    let column_type = match (&field.encrypted, options.code("column_type")) {
        (Some(_), _) => quote!(#typed.field.column_type()),
        (None, Some(declared)) => quote!(sea_orm::ColumnType::#declared),
        (None, None) => {
            quote_spanned!(ty.span()=> <#ty as sea_orm::sea_query::ValueType>::column_type())
        }
    };
    let is_optional =
        if field.encrypted.is_some() { field.is_option() } else { optional_type(field).is_some() };
    let seaography = field.attrs.iter().filter(|attr| attr.path().is_ident("seaography"));
    let is_hidden = seaography
        .filter_map(|attr| attr.meta.require_list().ok())
        .flat_map(|list| list.tokens.clone())
        .any(|word| word.to_string() == "ignore");
    let has = |name| options.find(name).is_some();
    let calls = [
        (is_optional || has("nullable")).then(|| quote!(nullable())),
        has("indexed").then(|| quote!(indexed())),
        has("unique").then(|| quote!(unique())),
        is_hidden.then(|| quote!(seaography_ignore())),
        options.value("unique_key").map(|name| quote!(unique_key(#name))),
        options.value("renamed_from").map(|name| quote!(renamed_from(#name))),
        options.value("default_value").map(|value| quote!(default_value(#value))),
        options.value("comment").map(|text| quote!(comment(#text))),
        options.code("default_expr").map(|code| quote!(default(#code))),
        options.value("extra").map(|text| quote!(extra(#text))),
    ];
    let calls = calls.into_iter().flatten();
    quote!(sea_orm::ColumnTypeTrait::def(#column_type) #(.#calls)*)
}
