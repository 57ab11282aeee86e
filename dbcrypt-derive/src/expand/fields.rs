//! For each encrypted field: its description, its place in the registry, and its type in the
//! `decrypted` module.

use heck::ToUpperCamelCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Ident, Type, Visibility};

use super::entity::optional;
use crate::ast::{Field, Model, Options};

/// The type that stands for a field in generic code.
pub(super) fn marker(field: &Field<'_>) -> Ident {
    format_ident!("__{}", field.variant)
}

/// An expression for the field's `TypedField`.
pub(super) fn typed(field: &Field<'_>) -> TokenStream {
    let marker = marker(field);
    quote!(<decrypted::#marker as ::dbcrypt::__private::Marker>::typed())
}

/// An expression for the list of bound fields, if there are any.
pub(super) fn bound_columns(model: &Model<'_>) -> Option<TokenStream> {
    let entries = model.bound().map(|(field, owner)| {
        let (own, owner, typed) = (&field.variant, &owner.variant, typed(field));
        quote!(::dbcrypt::__private::BoundColumn { column: Column::#own, owner: Column::#owner, field: || &#typed.field })
    });
    model.bound().next().map(|_| quote!(&[#(#entries),*]))
}

/// An expression that says how a type comes by its plaintext.
pub(super) fn tier(ty: &Type) -> TokenStream {
    quote!({
        #[allow(unused_imports)]
        use ::dbcrypt::__private::OtherTier as _;
        ::dbcrypt::__private::TierOf::<#ty, _>::TIER
    })
}

pub(super) fn items(model: &Model<'_>) -> TokenStream {
    let vis = model.vis;
    let inner_vis = match vis {
        Visibility::Public(_) => quote!(pub),
        _ => quote!(pub(crate)),
    };
    let types = model.encrypted().map(|(field, _)| {
        let (variant, marker) = (&field.variant, marker(field));
        let doc = format!("The plaintext of `{}` in a partial model or tuple.", field.ident);
        quote! {
            #[doc(hidden)]
            #inner_vis enum #marker {}
            #[doc = #doc]
            #inner_vis type #variant = ::dbcrypt::Decrypted<#marker>;
        }
    });
    let registrations =
        model.encrypted().map(|(field, options)| registration(model, field, options));
    quote! {
        /// Types that decrypt one column of this entity in a projection.
        #[allow(dead_code, non_camel_case_types)]
        #vis mod decrypted { #(#types)* }
        #(#registrations)*
    }
}

fn registration(model: &Model<'_>, field: &Field<'_>, options: &Options) -> TokenStream {
    let (ty, variant, marker) = (field.ty, &field.variant, marker(field));
    let Options {
        searchable,
        lowercase,
        accept_plaintext,
        write_plaintext,
        absent_if_unreadable,
        accept_unbound,
        ..
    } = options;
    let [label, erasable] = [&options.label, &options.erasable].map(|text| optional(text.as_ref()));
    let pad = options.pad.as_ref().and_then(|pad| pad.base10_parse::<u16>().ok()).unwrap_or(0);
    let bound_to = optional(model.owner(options).map(|Field { ty, variant, .. }| {
        let name = variant.to_string().to_upper_camel_case();
        quote!(::dbcrypt::__private::Owner::new::<#ty>(|| sea_orm::IdenStatic::as_str(&Column::#variant), #name))
    }));
    let index = optional(options.index.as_ref().map(|index| index.expression(ty)));
    let [unique, unique_key, indexed] =
        ["unique", "unique_key", "indexed"].map(|name| field.sea_orm.find(name).is_some());
    let declared = optional(
        field.sea_orm.code("column_type").map(|declared| quote!(sea_orm::ColumnType::#declared)),
    );
    // An unsupported type is reported here, once, on the user's own tokens.
    let tier = tier(ty);
    let new =
        quote_spanned!(ty.span()=> ::dbcrypt::__private::typed_field::<#ty, _, _>(SPEC, #tier));
    let check = searchable.then(|| {
        quote_spanned! {ty.span()=>
            const _: () = ::core::assert!(
                ::dbcrypt::__private::can_be_searchable::<#ty, _, _>(#tier),
                "this type cannot be searchable: equal floats, decimals, times and JSON have several spellings"
            );
        }
    });
    quote! {
        #check

        const _: () = {
            const SPEC: ::dbcrypt::__private::Spec = ::dbcrypt::__private::Spec {
                site: || ::dbcrypt::__private::site(Column::#variant),
                key: ::dbcrypt::__private::primary_key::<Entity>,
                declared_type: || #declared,
                label: #label,
                module: ::core::module_path!(),
                searchable: #searchable,
                lowercase: #lowercase,
                accept_plaintext: #accept_plaintext,
                write_plaintext: #write_plaintext,
                absent_if_unreadable: #absent_if_unreadable,
                pad: #pad,
                bound_to: #bound_to,
                accept_unbound: #accept_unbound,
                erasable: #erasable,
                index: #index,
                unique: #unique,
                unique_key: #unique_key,
                indexed: #indexed,
            };
            static FIELD: ::dbcrypt::__private::TypedField<#ty> = #new;

            #[automatically_derived]
            impl ::dbcrypt::__private::Marker for decrypted::#marker {
                type Value = #ty;
                fn typed() -> &'static ::dbcrypt::__private::TypedField<#ty> { &FIELD }
            }

            ::dbcrypt::__private::inventory::submit! {
                ::dbcrypt::__private::Registration(&FIELD.field)
            }
        };
    }
}
