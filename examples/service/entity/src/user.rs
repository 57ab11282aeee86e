use sea_orm::entity::prelude::*;

#[dbcrypt::model]
#[sea_orm::model]
#[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
#[sea_orm(table_name = "users")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub name: String,
    /// Always in lower case, so that lookups ignore case.
    #[encrypted(searchable)]
    #[sea_orm(unique)]
    pub email: String,
    #[sea_orm(has_many)]
    pub oauth_tokens: HasMany<super::oauth_token::Entity>,
}

impl ActiveModelBehavior for ActiveModel {}
