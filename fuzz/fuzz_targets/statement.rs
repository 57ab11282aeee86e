//! SQL, as a checked connection reads it. The input's first byte picks the database.

#![no_main]

use sea_orm::DbBackend;

mod user {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "t")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted(searchable)]
        pub e: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((first, sql)) = input.split_first() else { return };
    let backend =
        [DbBackend::Sqlite, DbBackend::Postgres, DbBackend::MySql][usize::from(first % 3)];
    let sql = String::from_utf8_lossy(sql);
    dbcrypt_checked::is_accepted(backend, &sql);
    // Nothing that follows makes a wrong statement pass.
    assert!(!dbcrypt_checked::is_accepted(backend, &format!("UPDATE t SET e = 'x'; {sql}")));
});
