//! Fills the table `secrets` with `insert_many`, reads it back, and prints the seconds of both for each round.
//!
//! `benches/build` compiles this one source against the working tree and against a release.

use std::time::Instant;

use sea_orm::{Database, DatabaseConnection, DbErr, EntityTrait, TransactionTrait};

const ROWS: i32 = 100_000;
const ROWS_PER_STATEMENT: usize = 1000;
const ROUNDS: usize = 3;

mod secret {
    use sea_orm::entity::prelude::*;

    #[dbcrypt::model]
    #[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
    #[sea_orm(table_name = "secrets")]
    pub struct Model {
        #[sea_orm(primary_key, auto_increment = false)]
        pub id: i32,
        #[encrypted]
        pub a: String,
        #[encrypted]
        pub b: String,
    }

    #[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
    pub enum Relation {}

    impl ActiveModelBehavior for ActiveModel {}
}

async fn fill(db: &DatabaseConnection) -> Result<(), DbErr> {
    let transaction = db.begin().await?;
    for start in (0..ROWS).step_by(ROWS_PER_STATEMENT) {
        let rows = (start..).take(ROWS_PER_STATEMENT).map(|id| {
            let text = format!("{id:08}").repeat(8);
            secret::ActiveModel::from(secret::Model { id, a: text.clone(), b: text })
        });
        secret::Entity::insert_many(rows).exec_without_returning(&transaction).await?;
    }
    transaction.commit().await
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = Database::connect(std::env::var("DATABASE_URL")?).await?;
    dbcrypt::init(&db, dbcrypt::Keyring::from_env()?).await?;
    for _ in 0..ROUNDS {
        let empty = match db.get_database_backend() {
            sea_orm::DbBackend::Sqlite => "DELETE FROM secrets",
            _ => "TRUNCATE secrets",
        };
        sea_orm::ConnectionTrait::execute_unprepared(&db, empty).await?;
        let started = Instant::now();
        fill(&db).await?;
        let (insert, started) = (started.elapsed(), Instant::now());
        assert_eq!(secret::Entity::find().all(&db).await?.len(), ROWS as usize);
        println!("{} {}", insert.as_secs_f64(), started.elapsed().as_secs_f64());
    }
    dbcrypt::shutdown().await;
    Ok(())
}
