use sea_orm::entity::prelude::*;

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "t")]
pub struct Model {
    #[sea_orm(primary_key)]
    pub id: i32,
    #[encrypted]
    pub token: Opaque,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

#[derive(Clone, Debug, PartialEq)]
pub struct Opaque;

impl From<Opaque> for Value {
    fn from(_: Opaque) -> Self {
        true.into()
    }
}

impl sea_orm::sea_query::ValueType for Opaque {
    fn try_from(_: Value) -> Result<Self, sea_orm::sea_query::ValueTypeErr> {
        Ok(Self)
    }

    fn type_name() -> String {
        "Opaque".into()
    }

    fn array_type() -> sea_orm::sea_query::ArrayType {
        sea_orm::sea_query::ArrayType::Bool
    }

    fn column_type() -> ColumnType {
        ColumnType::Boolean
    }
}

fn main() {}
