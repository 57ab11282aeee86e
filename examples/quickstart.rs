//! Writes tokens, shows what is stored, rotates the key, and reads them with the new key alone.
//!
//! It uses a temporary SQLite file, or the database in `DATABASE_URL`, and removes what it creates.

use dbcrypt::migration::RotateKeys;
use dbcrypt::{Checked, Key, Keyring};
use sea_orm::{ActiveModelTrait, Database, EntityTrait, QuerySelect, Schema, Set};
use sea_orm_migration::prelude::*;

mod user_link {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "user_links")]
    pub struct Model {
        #[sea_orm(primary_key)]
        pub id: i32,
        #[encrypted]
        pub oauth_access_token: String,
        #[encrypted]
        pub oauth_refresh_token: Option<String>,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(RotateKeys::new("m20270101_000001_rotate"))]
    }
}

const TABLES: [&str; 9] = [
    "user_links",
    "seaql_migrations",
    "dbcrypt_keys",
    "dbcrypt_columns",
    "dbcrypt_fields",
    "dbcrypt_instances",
    "dbcrypt_audit",
    "dbcrypt_work",
    "dbcrypt_schema",
];

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> Result<()> {
    let directory = tempfile::tempdir()?;
    let sqlite = format!("sqlite://{}/quickstart.sqlite?mode=rwc", directory.path().display());
    let db =
        dbcrypt::checked(Database::connect(std::env::var("DATABASE_URL").unwrap_or(sqlite)).await?);

    // The keys here last only as long as this process, so it must not touch a database in use.
    let manager = SchemaManager::new(db.plain());
    for table in TABLES {
        if manager.has_table(table).await? {
            return Err(
                format!("this database already has a table {table}; use an empty one").into()
            );
        }
    }
    let outcome = demonstrate(&db).await;
    dbcrypt::shutdown().await;
    for table in TABLES {
        manager.drop_table(Table::drop().table(table).if_exists().to_owned()).await?;
    }
    outcome
}

async fn demonstrate(db: &Checked) -> Result<()> {
    db.execute(&Schema::new(db.get_database_backend()).create_table_from_entity(user_link::Entity))
        .await?;

    // An application would use `Keyring::load()`.
    let (old, new) = (Key::generate()?, Key::generate()?);
    dbcrypt::init(db.plain(), old.clone().into()).await?;
    for (access, refresh) in [("gho_first", Some("ghr_first")), ("gho_second", None)] {
        let link = user_link::ActiveModel {
            oauth_access_token: Set(access.into()),
            oauth_refresh_token: Set(refresh.map(Into::into)),
            ..Default::default()
        };
        link.insert(db).await?;
    }
    show_stored(db, &old).await?;

    // The next deploy puts the new key first, and runs its migrations.
    dbcrypt::init(db.plain(), Keyring::new(new.clone(), [old])?).await?;
    Migrator::up(db.plain(), None).await?;
    show_stored(db, &new).await?;

    dbcrypt::init(db.plain(), new.into()).await?;
    println!("Read with the new key alone:");
    for link in user_link::Entity::find().all(db).await? {
        println!("  {}: {} {:?}", link.id, link.oauth_access_token, link.oauth_refresh_token);
    }
    Ok(())
}

async fn show_stored(db: &Checked, key: &Key) -> Result<()> {
    println!("Stored under key {}:", key.checksum());
    let columns = [user_link::Column::Id, user_link::Column::OauthAccessToken];
    for (id, stored) in user_link::Entity::find()
        .select_only()
        .columns(columns)
        .into_tuple::<(i32, String)>()
        .all(db)
        .await?
    {
        println!("  {id}: {stored}");
    }
    Ok(())
}
