//! Writes what `DeriveEntityModel` would have, with encryption in `save_as` and decryption in
//! `FromQueryResult`.
//!
//! Like SeaORM's own macros, the output names `sea_orm` as the user's module sees it.

mod active_model;
mod column;
mod entity;
mod fields;
pub(crate) mod partial;
mod primary_key;
mod row;

use proc_macro2::TokenStream;
use quote::quote;
use syn::ext::IdentExt;
use syn::{DeriveInput, Error, Generics, parse_quote};

pub(crate) use entity::optional;

use crate::ast::{Field, Mistakes, Model, named_fields};
use crate::valid;

pub(crate) fn model(input: &DeriveInput) -> TokenStream {
    if input.ident != "Model" {
        return Error::new_spanned(&input.ident, "the struct must be named `Model`")
            .into_compile_error();
    }
    let mut mistakes = Mistakes::default();
    let mut model = match Model::parse(input, &mut mistakes) {
        Ok(model) => model,
        Err(error) => return error.into_compile_error(),
    };
    let check = |field: &Field<'_>| {
        field.encrypted.as_ref().map_or(Ok(()), |options| valid::field(&model, field, options))
    };
    let checks: Vec<_> = model.fields.iter().map(check).collect();
    for (field, check) in model.fields.iter_mut().zip(checks).filter(|(_, check)| check.is_err()) {
        mistakes.note(check);
        field.encrypted = None;
    }
    let mistakes = mistakes.into_tokens();

    let entity = entity::items(&model);
    let columns = column::items(&model);
    let primary_key = primary_key::items(&model);
    let model_trait = row::model_trait(&model);
    let active_model = active_model::items(&model);
    let fields = fields::items(&model);
    let relations = relations();
    let from_query_result = row::from_query_result(&model);
    quote! {
        #mistakes
        #entity
        #columns
        #primary_key
        #model_trait
        #active_model
        #fields
        #relations
        #from_query_result
    }
}

/// Registers the entity's relations, so that `init` can refuse one over an encrypted column.
pub(crate) fn relations() -> TokenStream {
    quote! {
        ::dbcrypt::__private::inventory::submit! {
            ::dbcrypt::__private::Relations(::dbcrypt::__private::relations::<Entity>)
        }
    }
}

/// `Debug` as derived, except that encrypted fields show `<redacted>`.
pub(crate) fn debug(input: &DeriveInput) -> TokenStream {
    // The model's derive reports a struct of the wrong shape.
    let Ok(fields) = named_fields(input) else { return TokenStream::new() };
    let entries = fields.map(|(ident, field)| {
        let name = ident.unraw().to_string();
        if field.attrs.iter().any(|attr| attr.path().is_ident("encrypted")) {
            quote!(.field(#name, &::dbcrypt::__private::Redacted))
        } else {
            quote!(.field(#name, &self.#ident))
        }
    });
    debug_impl(&input.ident, input.generics.clone(), entries)
}

fn debug_impl(
    ident: &syn::Ident,
    mut generics: Generics,
    entries: impl Iterator<Item = TokenStream>,
) -> TokenStream {
    generics
        .type_params_mut()
        .for_each(|parameter| parameter.bounds.push(parse_quote!(::core::fmt::Debug)));
    let (name, (generics, arguments, bounds)) = (ident.to_string(), generics.split_for_impl());
    quote! {
        #[automatically_derived]
        impl #generics ::core::fmt::Debug for #ident #arguments #bounds {
            fn fmt(&self, f: &mut ::core::fmt::Formatter<'_>) -> ::core::fmt::Result {
                f.debug_struct(#name) #(#entries)* .finish()
            }
        }
    }
}
