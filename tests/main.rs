//! Tests through the public API, in one binary. Each folder is a topic, and each file one task.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod by_the_format;
mod checked;
mod compatibility;
mod erasure;
mod extras;
mod fields;
mod generated;
mod keys;
mod layout;
mod managed;
mod operations;
mod proof;
mod queries;
mod schemas;
mod search;
mod startup;
mod watching;

/// What nearly every module needs.
mod prelude {
    pub use dbcrypt::migration::{self, *};
    pub use dbcrypt::testing::{inherit, with_keys};
    pub use dbcrypt_test_support::entities::{link, session, user};
    pub use dbcrypt_test_support::*;
    pub use sea_orm::entity::prelude::*;
    pub use sea_orm::{IntoActiveModel, QueryOrder, QuerySelect, Set, TransactionTrait};
    pub use sea_orm_migration::{MigrationTrait, SchemaManager};

    /// The same cases on every run.
    pub fn seeded() -> proptest::test_runner::Config {
        proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(0xdb_c0de),
            failure_persistence: None,
            ..Default::default()
        }
    }

    /// As many seeds as `variable` says, from `DBCRYPT_TEST_FIRST_SEED` on.
    pub fn seeds(variable: &str, default: u64) -> std::ops::Range<u64> {
        let number =
            |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
        let first = number("DBCRYPT_TEST_FIRST_SEED", 0);
        first..first + number(variable, default)
    }

    /// The report of an operation that ran and fell short.
    #[track_caller]
    pub fn incomplete(outcome: Result<Report, migration::Error>) -> Report {
        match outcome {
            Err(migration::Error::Incomplete(report)) => *report,
            other => panic!("expected an incomplete run, got {other:?}"),
        }
    }

    /// The obstacle with this code, which must be among those that refused an operation.
    #[track_caller]
    pub fn refusal(outcome: Result<Report, migration::Error>, code: &str) -> ObstacleReport {
        let error = outcome.expect_err("it was not refused");
        let found = error.obstacles().into_iter().find(|own| own.code == code && own.blocks);
        found.unwrap_or_else(|| panic!("expected the code {code}, got {error:?}"))
    }

    /// A value of `fixtures/owned_values.json`.
    pub fn frozen(name: &str) -> String {
        let all: Json = serde_json::from_str(include_str!("fixtures/owned_values.json")).unwrap();
        all[name].as_str().unwrap().into()
    }

    /// The key of the frozen vectors: bytes 0 to 31.
    pub fn frozen_key() -> dbcrypt::Key {
        dbcrypt::Key::from_bytes(&std::array::from_fn(|index| index as u8))
    }
}

/// Declares a compact entity with no relations, in a module of its own.
#[macro_export]
macro_rules! entity {
    ($module:ident, $table:literal, { $($fields:tt)* }) => {
        pub mod $module {
            use super::*;

            #[dbcrypt::model]
            #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
            #[sea_orm(table_name = $table)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: i32,
                $($fields)*
            }

            #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}
