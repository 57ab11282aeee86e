use sea_orm::entity::prelude::*;

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i32,
    pub user_id: i32,
    #[encrypted(bound_to = "user_id", erasable = "user", searchable)]
    pub email: String,
    #[encrypted(bound_to = "user_id", erasable = "user", index(prefix = 3))]
    pub name: String,
    #[encrypted(erasable = "user")]
    pub unbound: String,
    #[encrypted(bound_to = "user_id", erasable = "a user")]
    pub two_words: String,
    #[encrypted(bound_to = "user_id", erasable)]
    pub no_kind: String,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn main() {}
