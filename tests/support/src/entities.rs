//! The entities that most tests use. They are in this crate so that the `dbcrypt` binary, which
//! does not link it, knows them from the catalog alone.

/// The entity of the README, in the compact style.
pub mod link {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(
        Clone, Debug, PartialEq, Eq, DeriveEntityModel, serde::Serialize, serde::Deserialize,
    )]
    #[sea_orm(table_name = "user_links")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub provider: String,
        #[encrypted]
        pub oauth_access_token: String,
        #[encrypted]
        pub oauth_refresh_token: Option<String>,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}

    /// Lengths vary, and every fourth row has no refresh token.
    pub fn sample(id: i32) -> Model {
        Model {
            id,
            provider: "github".into(),
            oauth_access_token: format!("access-{id}-{}", "é".repeat(id as usize % 23)),
            oauth_refresh_token: (id % 4 != 0).then(|| format!("refresh-{id}")),
        }
    }

    /// How many encrypted values this many sample rows have.
    pub fn values(rows: i32) -> u64 {
        (rows * 2 - rows / 4) as u64
    }
}

/// With SeaORM's attribute second.
pub mod user {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[sea_orm::model]
    #[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
    #[sea_orm(table_name = "users")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub name: String,
        #[encrypted(searchable)]
        #[sea_orm(unique)]
        pub email: String,
        #[encrypted(searchable)]
        #[sea_orm(indexed)]
        pub phone: Option<i64>,
        #[sea_orm(has_many)]
        pub sessions: HasMany<super::session::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}

    pub fn new(email: &str) -> ActiveModel {
        ActiveModel {
            name: sea_orm::Set("someone".into()),
            email: sea_orm::Set(email.into()),
            ..Default::default()
        }
    }
}

/// With SeaORM's attribute first.
pub mod session {
    use dbcrypt::Secret;
    use sea_orm::entity::prelude::*;

    #[sea_orm::model]
    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, Eq, DeriveEntityModel)]
    #[sea_orm(table_name = "sessions")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        pub user_id: i32,
        #[encrypted]
        pub token: Secret<String>,
        #[encrypted(absent_if_unreadable)]
        pub hint: Option<String>,
        #[sea_orm(belongs_to, from = "user_id", to = "id", on_delete = "Cascade")]
        pub user: HasOne<super::user::Entity>,
    }

    impl ActiveModelBehavior for ActiveModel {}
}
