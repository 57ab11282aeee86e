//! `Entity` and its name.

use proc_macro2::TokenStream;
use quote::quote;

use crate::ast::Model;

pub(super) fn items(model: &Model<'_>) -> TokenStream {
    let vis = model.vis;
    let (extended, into_ex) = if model.sea_orm.find("model_ex").is_some() {
        (quote!(#[sea_orm(model_ex = ModelEx, active_model_ex = ActiveModelEx)]), quote!())
    } else {
        let into_ex = quote! {
            impl Model {
                /// A compact model is its own extended form.
                pub fn into_ex(self) -> Self { self }
            }
        };
        (quote!(), into_ex)
    };
    // Without a table name the user writes `Entity`.
    let Some(table) = model.sea_orm.text("table_name") else { return into_ex };
    let [schema, comment] =
        ["schema_name", "comment"].map(|name| optional(model.sea_orm.text(name)));
    quote! {
        #into_ex

        /// The table.
        #[derive(Copy, Clone, Default, Debug, sea_orm::prelude::DeriveEntity)]
        #extended
        #vis struct Entity;

        #[automatically_derived]
        impl sea_orm::EntityName for Entity {
            fn schema_name(&self) -> ::core::option::Option<&str> { #schema }
            fn table_name(&self) -> &'static str { #table }
            fn comment(&self) -> ::core::option::Option<&str> {
                ::dbcrypt::__private::table_comment(self, #comment)
            }
            fn table_ref(&self) -> sea_orm::sea_query::TableRef {
                ::dbcrypt::__private::table_ref(self)
            }
        }
    }
}

pub(crate) fn optional(value: Option<impl quote::ToTokens>) -> TokenStream {
    match value {
        Some(value) => quote!(::core::option::Option::Some(#value)),
        None => quote!(::core::option::Option::None),
    }
}
