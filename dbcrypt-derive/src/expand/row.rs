//! `Model`: access by column, and the decoding and decryption of a row.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};

use super::entity::optional;
use super::fields::{marker, typed};
use crate::ast::{Field, Model, inside_option};

pub(super) fn model_trait(model: &Model<'_>) -> TokenStream {
    let idents: Vec<_> = model.columns().map(|field| field.ident).collect();
    let variants: Vec<_> = model.columns().map(|field| &field.variant).collect();
    let types = model.columns().map(|field| field.ty);
    quote! {
        #[automatically_derived]
        impl sea_orm::ModelTrait for Model {
            type Entity = Entity;

            fn get(&self, column: Column) -> sea_orm::Value {
                match column { #(Column::#variants => self.#idents.clone().into(),)* }
            }

            fn get_value_type(column: Column) -> sea_orm::sea_query::ArrayType {
                match column {
                    #(Column::#variants => <#types as sea_orm::sea_query::ValueType>::array_type(),)*
                }
            }

            fn try_set(
                &mut self,
                column: Column,
                value: sea_orm::Value,
            ) -> ::core::result::Result<(), sea_orm::DbErr> {
                match column {
                    #(Column::#variants => self.#idents = ::dbcrypt::__private::convert(value)?,)*
                }
                ::core::result::Result::Ok(())
            }
        }
    }
}

pub(super) fn from_query_result(model: &Model<'_>) -> TokenStream {
    let local = |field: &Field<'_>| format_ident!("__{}", field.ident);
    let owner_of = |field: &Field<'_>| format_ident!("__owner_of_{}", field.ident);
    let name =
        |Field { variant, .. }: &Field<'_>| quote!(sea_orm::IdenStatic::as_str(&Column::#variant));
    let cells = model.columns().map(|field| {
        let (local, name, marker, ty) = (local(field), name(field), marker(field), field.ty);
        let ty = if field.encrypted.is_some() {
            quote!(::dbcrypt::__private::Stored<decrypted::#marker>)
        } else {
            quote!(#ty)
        };
        quote!(let #local = row.try_get_nullable::<::core::option::Option<#ty>>(prefix, #name)?;)
    });
    let are_null = model.columns().map(|field| {
        let (local, inner) =
            (local(field), inside_option(field.ty).filter(|_| field.encrypted.is_none()));
        let layers = std::iter::successors(inner, |ty| inside_option(ty))
            .map(|_| quote!(.and_then(::core::option::Option::as_ref)));
        quote!(#local.as_ref() #(#layers)* .is_none())
    });
    let plain = model.columns().filter(|field| field.encrypted.is_none()).map(|field| {
        let (local, name) = (local(field), name(field));
        quote!(let #local = ::dbcrypt::__private::present(#local, #name)?;)
    });
    let owners = model.bound().map(|(field, owner)| {
        let (name, owner) = (owner_of(field), local(owner));
        quote!(let #name: sea_orm::Value = ::core::clone::Clone::clone(&#owner).into();)
    });
    let key = model.bound().next().map(|_| {
        let parts = model.columns().filter(|field| field.is_primary_key()).map(local);
        quote!(let __primary_key: &[sea_orm::Value] = &[#(::core::clone::Clone::clone(&#parts).into()),*];)
    });
    let values = model.fields.iter().map(|field| {
        let (ident, local) = (field.ident, local(field));
        if field.is_ignored() {
            quote!(#ident: ::core::default::Default::default())
        } else if let Some(options) = &field.encrypted {
            let (typed, owner) = (typed(field), owner_of(field));
            let owner =
                optional(options.bound_to.as_ref().map(|_| quote!((&#owner, __primary_key))));
            quote!(#ident: #typed.read(#local, #owner, (row, prefix))?)
        } else {
            quote!(#ident: #local)
        }
    });
    let fails_closed = from_query_result_optional();
    quote! {
        #[automatically_derived]
        impl sea_orm::FromQueryResult for Model {
            fn from_query_result(
                row: &sea_orm::QueryResult,
                prefix: &str,
            ) -> ::core::result::Result<Self, sea_orm::DbErr> {
                Self::from_query_result_nullable(row, prefix).map_err(::core::convert::Into::into)
            }

            #fails_closed

            #[allow(non_snake_case)]
            fn from_query_result_nullable(
                row: &sea_orm::QueryResult,
                prefix: &str,
            ) -> ::core::result::Result<Self, sea_orm::TryGetError> {
                #(#cells)*
                if true #(&& #are_null)* {
                    return ::core::result::Result::Err(::dbcrypt::__private::no_row());
                }
                #(#plain)*
                #(#owners)*
                #key
                ::core::result::Result::Ok(Self { #(#values,)* })
            }
        }
    }
}

/// SeaORM's default would turn a failed decryption into a missing joined row.
pub(super) fn from_query_result_optional() -> TokenStream {
    quote! {
        fn from_query_result_optional(
            row: &sea_orm::QueryResult,
            prefix: &str,
        ) -> ::core::result::Result<::core::option::Option<Self>, sea_orm::DbErr> {
            ::dbcrypt::__private::joined(Self::from_query_result(row, prefix))
        }
    }
}
