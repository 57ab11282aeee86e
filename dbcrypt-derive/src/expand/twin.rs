//! The twin: a private model with encrypted fields retyped to their stored form. SeaORM's derive
//! runs on it, so every SeaORM attribute keeps its meaning without being parsed here.

use proc_macro2::TokenStream;
use quote::quote;
use syn::Attribute;

use super::fields::marker;
use crate::ast::Model;

pub(super) fn items(model: &Model<'_>) -> TokenStream {
    // With no table name, SeaORM declares and registers no second entity.
    let options = model
        .sea_orm
        .without(&["table_name", "table_iden", "model_ex"])
        .map(|option| quote!(#[sea_orm(#option)]));
    let serde = read_by_sea_orm(model.attrs);
    let fields = model.columns().map(|field| {
        let (ident, attrs) = (field.ident, read_by_sea_orm(field.attrs));
        if field.encrypted.is_none() {
            let (ty, options) = (field.ty, field.sea_orm.without(&[]));
            return quote!(#(#attrs)* #(#[sea_orm(#options)])* #ident: #ty);
        }
        // These describe the plaintext. A cast of ciphertext would fail or destroy it.
        let options = field.sea_orm.without(&["column_type", "select_as", "save_as"]);
        let marker = marker(field);
        let mut ty = quote!(::dbcrypt::__private::Stored<decrypted::#marker>);
        if field.is_option() || field.sea_orm.find("nullable").is_some() {
            ty = quote!(Option<#ty>);
        }
        quote!(#(#attrs)* #(#[sea_orm(#options)])* #ident: #ty)
    });
    quote! {
        use sea_orm::entity::prelude::{DerivePrimaryKey, EntityTrait, EnumIter, PrimaryKeyTrait};

        #[derive(Clone, Debug, sea_orm::DeriveEntityModel, ::dbcrypt::__private::AllowSerde)]
        #(#options)*
        #(#serde)*
        #[allow(non_snake_case)]
        struct Model { #(#fields,)* }

        impl sea_orm::ActiveModelBehavior for ActiveModel {}
    }
}

fn read_by_sea_orm(attrs: &[Attribute]) -> impl Iterator<Item = &Attribute> {
    attrs.iter().filter(|attr| attr.path().is_ident("serde") || attr.path().is_ident("seaography"))
}
