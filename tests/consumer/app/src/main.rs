use sea_orm::{ActiveModelTrait, ConnectionTrait, Database, DbErr, EntityTrait, Schema};

#[tokio::main]
async fn main() -> Result<(), DbErr> {
    let db = Database::connect(dbcrypt::sealed::database_url()?).await?;
    dbcrypt::init(&db, dbcrypt::Keyring::from_env()?).await?;
    if std::env::args().any(|argument| argument == "write") {
        let schema = Schema::new(db.get_database_backend());
        db.execute(&schema.create_table_from_entity(entity::Entity)).await?;
        let link = entity::Model { id: 1, token: "gho_secret".into() };
        entity::ActiveModel::from(link).insert(&db).await?;
    }
    for link in entity::Entity::find().all(&db).await? {
        let fields = dbcrypt::registry::fields().len();
        println!("{fields} fields are linked; the token is {}", link.token);
    }
    dbcrypt::shutdown().await;
    Ok(())
}
