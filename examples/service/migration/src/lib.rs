//! The service's migrations. This crate does not link `entity`: a rotation finds the encrypted
//! columns in the catalog.

pub use sea_orm_migration::prelude::*;

mod m20261201_000001_create_tables;

pub struct Migrator;

#[async_trait::async_trait]
impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![
            Box::new(m20261201_000001_create_tables::Migration),
            // With DBCRYPT_KEYS, each rotation is one more line like this. Managed keys need none.
            Box::new(dbcrypt::migration::RotateKeys::new("m20270101_000001_rotate")),
        ]
    }
}
