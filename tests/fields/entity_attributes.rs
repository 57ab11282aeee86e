use std::str::FromStr;

use sea_orm::{DbBackend, Iterable, QueryTrait, Schema, TryIntoModel};

use crate::prelude::*;

database_tests!(a_demanding_entity_round_trips, a_schema_name_is_followed: postgres);

#[derive(
    Clone, Debug, PartialEq, EnumIter, DeriveActiveEnum, serde::Serialize, serde::Deserialize,
)]
#[sea_orm(rs_type = "String", db_type = "Enum", enum_name = "tier")]
pub enum Tier {
    #[sea_orm(string_value = "gold")]
    Gold,
}

/// The same entity with and without dbcrypt.
macro_rules! demanding {
    ($module:ident, [$($outer:tt)*], [$($encrypted:tt)*]) => {
        mod $module {
            use sea_orm::entity::prelude::*;

            $($outer)*
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[derive(serde::Serialize, serde::Deserialize)]
            #[sea_orm(table_name = "Demanding", comment = "a table")]
            #[sea_orm(rename_all = "camelCase")]
            #[serde(rename_all = "SCREAMING_SNAKE_CASE")]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub tenant_id: i32,
                #[sea_orm(primary_key, auto_increment = false, column_name = "Key", enum_name = "Code")]
                pub key: String,
                /// Documented.
                $($encrypted)*
                #[sea_orm(column_type = "Text", nullable)]
                pub r#type: Option<String>,
                $($encrypted)*
                #[sea_orm(column_name = "order", enum_name = "Renamed", column_type = "String(StringLen::N(8))")]
                #[serde(rename = "pin")]
                pub row: String,
                #[sea_orm(select_as = "char(9)", save_as = "char(9)", default_value = "x", indexed)]
                pub prefix: Option<String>,
                pub tier: super::Tier,
                #[sea_orm(ignore)]
                #[serde(skip)]
                pub scratch: Vec<u16>,
                #[cfg(any())]
                $($encrypted)*
                pub absent: NoSuchType,
                #[cfg_attr(any(), encrypted)]
                pub plain_note: String,
            }

            #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            #[async_trait::async_trait]
            impl ActiveModelBehavior for ActiveModel {
                async fn before_save<C: ConnectionTrait>(mut self, _: &C, _: bool) -> Result<Self, DbErr> {
                    self.plain_note = sea_orm::Set(format!("saw {}", self.row.as_ref()));
                    Ok(self)
                }

                async fn after_save<C: ConnectionTrait>(mut model: Model, _: &C, _: bool) -> Result<Model, DbErr> {
                    model.scratch = model.row.encode_utf16().collect();
                    Ok(model)
                }
            }
        }
    };
}

demanding!(ours, [#[dbcrypt::model]], [#[cfg_attr(all(), encrypted)]]);
demanding!(idle, [#[dbcrypt::model]], []);
demanding!(theirs, [], []);

crate::entity!(untouched, "untouched", { pub name: String });

mod vault {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[sea_orm::compact_model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(schema_name = "private", table_name = "vault")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted]
        #[sea_orm(select_as = "inet", save_as = "inet", column_type = r#"custom("inet")"#)]
        pub address: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

fn outline<E: EntityTrait>(entity: E) -> Vec<String> {
    let columns = E::Column::iter().map(|column| {
        format!(
            "{column:?} {} {} {:?}",
            column.as_str(),
            column.json_key(),
            column.enum_type_name()
        )
    });
    let keys = E::PrimaryKey::iter().map(|key| format!("{key:?} {}", key.as_str()));
    let select = E::find().build(DbBackend::Postgres).to_string();
    columns
        .chain(keys)
        .chain([select, format!("{:?} {}", entity.comment(), E::PrimaryKey::auto_increment())])
        .collect()
}

#[test]
fn names_keys_and_casts_are_sea_orms_own() {
    assert_eq!(outline(ours::Entity), outline(theirs::Entity));
    assert_eq!(ours::Column::Prefix.def(), theirs::Column::Prefix.def());
    assert_eq!(ours::Column::Tier.eq(Tier::Gold), theirs::Column::Tier.eq(Tier::Gold));
    assert_eq!(ours::Column::Prefix.is_in(["a"]), theirs::Column::Prefix.is_in(["a"]));
    assert!(matches!(ours::Column::from_str("order"), Ok(ours::Column::Renamed)));
    assert!(ours::Column::from_str("absent").is_err());
    assert_eq!(
        ours::ActiveModel::new().try_into_model().unwrap_err(),
        theirs::ActiveModel::new().try_into_model().unwrap_err()
    );
}

#[test]
fn with_no_encrypted_field_nothing_changes() {
    let table = |statement| DbBackend::MySql.build(&statement).to_string();
    let schema = Schema::new(DbBackend::MySql);
    assert_eq!(
        table(schema.create_table_from_entity(idle::Entity)),
        table(schema.create_table_from_entity(theirs::Entity))
    );
    assert_eq!(outline(idle::Entity), outline(theirs::Entity));
    assert_eq!(
        format!("{:?}", untouched::Model { id: 1, name: "n".into() }),
        r#"Model { id: 1, name: "n" }"#
    );
}

#[test]
fn the_attribute_fills_the_registry() {
    let of = |table: &str| -> Vec<_> {
        let fields = dbcrypt::registry::fields().iter().filter(|field| field.name().table == table);
        fields.map(|field| format!("{} {}", field.name(), field.label())).collect()
    };
    assert_eq!(
        of("Demanding"),
        ["Demanding.order Demanding.order", "Demanding.type Demanding.type"]
    );
    assert_eq!(of("vault"), ["private.vault.address vault.address"]);
    assert!(of("untouched").is_empty());
}

async fn a_demanding_entity_round_trips(db: TestDb) {
    if db.backend() == DbBackend::Postgres {
        db.sql("CREATE TYPE tier AS ENUM ('gold')").await;
    }
    db.create(ours::Entity).await;
    db.init(&[&db.key]).await;
    let json = serde_json::json!({ "TENANT_ID": -1, "KEY": "k", "TYPE": "t", "pin": "12345678", "PREFIX": "123456789", "TIER": "Gold" });
    let saved = ours::ActiveModel::from_json(json).unwrap().insert(db.db()).await.unwrap();
    assert_eq!((saved.plain_note.as_str(), saved.scratch.len()), ("saw 12345678", 8));

    let (new, _) = db.rotate().await;
    db.assert_under("\"Demanding\"", "\"order\"", &new).await;
    db.assert_under("\"Demanding\"", "\"type\"", &new).await;
    let found = ours::Entity::find_by_id((-1, "k".to_owned())).one(db.db()).await.unwrap().unwrap();
    assert_eq!(
        found,
        ours::Model { scratch: Vec::new(), prefix: Some("123456789".into()), ..saved }
    );
}

async fn a_schema_name_is_followed(db: TestDb) {
    db.sql("CREATE SCHEMA private").await;
    db.create(vault::Entity).await;
    db.init(&[&db.key]).await;
    let saved = vault::Model { id: 1, address: "10.0.0.1".into() }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    let (new, _) = db.rotate().await;
    db.assert_under("private.vault", "address", &new).await;
    assert_eq!(vault::Entity::find().all(db.db()).await.unwrap(), [saved]);
}

/// Every option of a column, with and without dbcrypt, under one naming style.
macro_rules! styled {
    ($($test:ident: $table:tt [$($style:tt)*] $key:ty [$($key_options:tt)*]),* $(,)?) => {$(
        #[test]
        #[allow(dead_code, non_snake_case)]
        fn $test() {
            styled!(@entity ours, $table, [#[dbcrypt::model]], [#[encrypted]], [$($style)*], $key, [$($key_options)*]);
            styled!(@entity theirs, $table, [], [], [$($style)*], $key, [$($key_options)*]);
            assert_eq!(outline(ours::Entity), outline(theirs::Entity));
            for (own, other) in ours::Column::iter().zip(theirs::Column::iter()) {
                if !matches!(own, ours::Column::ApiToken2) {
                    assert_eq!(own.def(), other.def());
                    assert_eq!(own.eq_any([1]), other.eq_any([1]));
                }
            }
        }
    )*};
    (@entity $module:ident, $table:tt, [$($outer:tt)*], [$($encrypted:tt)*], [$($style:tt)*], $key:ty, [$($key_options:tt)*]) => {
        mod $module {
            use sea_orm::entity::prelude::*;

            $($outer)*
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel, serde::Serialize, serde::Deserialize)]
            #[sea_orm(table_name = $table)]
            $($style)*
            pub struct Model {
                #[sea_orm(primary_key $($key_options)*)]
                pub own_id: $key,
                $($encrypted)*
                #[sea_orm(column_type = "Text", comment = "c", renamed_from = "old")]
                pub api_token_2: Option<String>,
                #[sea_orm(unique, default_value = 7, extra = "CHECK (1 = 1)")]
                pub _x_y: i64,
                #[sea_orm(enum_name = "Other", unique_key = "pair", default_expr = "Expr::val(1)")]
                #[serde(default, rename(serialize = "out", deserialize = "in"))]
                pub mixedCase: std::option::Option<i16>,
                #[sea_orm(enum_name = "Moved", nullable, save_as = "citext")]
                #[seaography(ignore)]
                pub r#move: String,
                pub own_tier: Option<crate::fields::entity_attributes::Tier>,
            }

            #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

styled! {
    columns_without_a_style_are_sea_orms: "unstyled" [] Uuid [],
    columns_in_kebab_case_are_sea_orms: "kebab" [#[sea_orm(rename_all = "kebab-case")] #[serde(rename_all(deserialize = "camelCase"))]] i64 [],
    columns_in_upper_case_are_sea_orms: "upper" [#[sea_orm(rename_all = "UPPERCASE")] #[serde(rename_all = "PascalCase")]] i32 [, auto_increment = false],
}
