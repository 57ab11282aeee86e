use sea_orm::entity::prelude::*;

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[encrypted(index(prefix = 3))]
    pub age: i32,
    #[encrypted(index(bucket = 10))]
    pub name: String,
    #[encrypted(index(bucket = "year"))]
    pub weight: Option<f32>,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

fn main() {}
