use sea_orm_migration::prelude::*;

struct Migrator;

impl MigratorTrait for Migrator {
    fn migrations() -> Vec<Box<dyn MigrationTrait>> {
        vec![Box::new(dbcrypt::migration::RotateKeys::new("m20270101_000001_rotate"))]
    }
}

#[tokio::main]
async fn main() -> Result<(), DbErr> {
    let db = sea_orm::Database::connect(dbcrypt::sealed::database_url()?).await?;
    Migrator::up(&db, None).await?;
    println!("{} fields are linked", dbcrypt::registry::fields().len());
    Ok(())
}
