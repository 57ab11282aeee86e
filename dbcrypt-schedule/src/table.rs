//! The `crypto_keys` table.

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use dbcrypt_core::database::Db;
use sea_orm::entity::prelude::*;
use sea_orm::{QueryOrder, QuerySelect};
use sea_orm_migration::{MigrationName, MigrationTrait, SchemaManager};

use crate::{KeyInfo, ScheduledKey, Source};

const NAME: &str = "crypto_keys";

#[dbcrypt::model]
#[derive(Clone, Debug, PartialEq, DeriveEntityModel)]
#[sea_orm(table_name = "crypto_keys")]
pub(crate) struct Model {
    #[sea_orm(primary_key, auto_increment = false)]
    pub feature: String,
    #[sea_orm(primary_key, auto_increment = false)]
    pub sequence: i32,
    #[encrypted]
    pub secret: Option<Vec<u8>>,
    pub starts_at: DateTime<Utc>,
    pub deletes_at: Option<DateTime<Utc>>,
}

#[derive(Copy, Clone, Debug, EnumIter, DeriveRelation)]
pub(crate) enum Relation {}

impl ActiveModelBehavior for ActiveModel {}

/// Creates `crypto_keys`. Its `down` drops the table, and with it every token's key.
#[derive(Clone, Debug)]
pub struct CreateCryptoKeys(String);

impl CreateCryptoKeys {
    /// `name` is the migration's.
    pub fn new(name: impl Into<String>) -> Self {
        Self(name.into())
    }
}

impl MigrationName for CreateCryptoKeys {
    fn name(&self) -> &str {
        &self.0
    }
}

#[async_trait]
impl MigrationTrait for CreateCryptoKeys {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        create(manager.get_connection().into()).await
    }

    async fn down(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        Db::from(manager.get_connection()).run(&format!("DROP TABLE IF EXISTS {NAME}")).await
    }
}

/// Runs no DDL if the table exists, and is safe against itself.
pub(crate) async fn create(db: Db<'_>) -> Result<(), DbErr> {
    if db.schema().exists(db, NAME).await? {
        return Ok(());
    }
    let types = db.state_tables().state_types();
    let columns = format!(
        "feature {} NOT NULL, sequence integer NOT NULL, secret {}, starts_at {time} NOT NULL, deletes_at {time}, \
         PRIMARY KEY (feature, sequence)",
        types.name,
        types.bytes,
        time = types.time,
    );
    let transaction = dbcrypt_core::state::create_tables(db, vec![(NAME, columns)]).await?;
    transaction.commit().await
}

/// With a limit of its own, since MySQL's `sql_select_limit` would otherwise hide the newest keys.
pub(crate) fn every_row() -> Select<Entity> {
    Entity::find().limit(i64::MAX.unsigned_abs())
}

/// Reads no secret, so it needs no key.
pub(crate) async fn infos(
    db: &impl ConnectionTrait,
    feature: Option<&str>,
) -> Result<Vec<KeyInfo>, DbErr> {
    let mut select = every_row().select_only().columns([
        Column::Feature,
        Column::Sequence,
        Column::StartsAt,
        Column::DeletesAt,
    ]);
    if let Some(feature) = feature {
        select = select.filter(Column::Feature.eq(feature));
    }
    let select = select
        .expr(Column::Secret.is_not_null())
        .order_by_asc(Column::Feature)
        .order_by_asc(Column::Sequence);
    let info = |(feature, sequence, starts_at, deletes_at, has_secret)| KeyInfo {
        feature,
        sequence,
        starts_at,
        deletes_at,
        has_secret,
    };
    Ok(select.into_tuple().all(db).await?.into_iter().map(info).collect())
}

/// Every key of every feature, without the secrets.
pub async fn list(db: &DatabaseConnection) -> Result<Vec<KeyInfo>, crate::Error> {
    let transaction = Db::from(db).snapshot().await?;
    let db = Db::from(&transaction);
    let exists = db.schema().exists(db, NAME).await?;
    let keys = if exists { infos(&transaction, None).await? } else { Vec::new() };
    transaction.commit().await?;
    Ok(keys)
}

#[async_trait]
impl Source for DatabaseConnection {
    async fn fetch(
        &self,
        feature: &str,
    ) -> Result<Vec<ScheduledKey>, Box<dyn std::error::Error + Send + Sync>> {
        let rows = every_row()
            .filter(Column::Feature.eq(feature))
            .filter(Column::Secret.is_not_null())
            .all(self)
            .await?;
        let key = |Model { feature, sequence, secret, starts_at, deletes_at }| {
            Some(ScheduledKey { feature, sequence, secret: secret?.into(), starts_at, deletes_at })
        };
        Ok(rows.into_iter().filter_map(key).collect())
    }
}
