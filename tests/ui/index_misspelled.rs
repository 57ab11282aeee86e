use sea_orm::entity::prelude::*;

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[encrypted(index)]
    pub bare: String,
    #[encrypted(index(prefix = 0))]
    pub empty: String,
    #[encrypted(index(prefix = 3, suffix = 4))]
    pub both: String,
    #[encrypted(index(bucket = "week"))]
    pub born: Date,
    #[encrypted(searchable, index(prefix = 3))]
    pub email: String,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn main() {}
