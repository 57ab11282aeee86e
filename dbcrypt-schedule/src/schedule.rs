//! The pass that creates and wipes keys.

use std::convert::Infallible;
use std::time::Duration;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use dbcrypt_core::database::Db;
use dbcrypt_core::state::{self, audit};
use dbcrypt_core::{Cause, KeyError, ReadError, retrying, startup::scope};
use sea_orm::sea_query::{Expr, Query};
use sea_orm::{
    ColumnTrait, ConnectionTrait, DatabaseConnection, DatabaseTransaction, DbErr, EntityTrait,
    IsolationLevel, QueryFilter, Value,
};
use serde::Serialize;
use serde_json::json;

use crate::feature::bounded;
use crate::table::{self, Column, Entity};
use crate::{Clock, Error, Feature, KeyInfo, rules};

const INTERVAL: Duration = Duration::from_secs(600);
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
/// Enough for every HMAC that a feature can use.
const SECRET_BYTES: usize = 64;
const IMPORTED_BYTES: std::ops::RangeInclusive<usize> = 16..=4096;

type CoreResult<T> = Result<T, dbcrypt_core::Error>;

/// The features that this process manages, and how long a key signs.
#[derive(Clone, Debug)]
#[must_use]
pub struct Schedule {
    features: Vec<Feature>,
    key_duration: TimeDelta,
    clock: Clock,
}

/// What a pass changed.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct PassReport {
    /// Keys that it added.
    pub created: Vec<KeyInfo>,
    /// Keys whose secret it removed.
    pub wiped: Vec<KeyInfo>,
    /// Keys whose secret does not decrypt, so that their feature's keys cannot be fetched. Each is
    /// logged as an error, and left as it is.
    pub unreadable: Vec<KeyInfo>,
}

impl Schedule {
    /// A schedule with keys that sign for 30 days.
    pub fn new(features: impl IntoIterator<Item = Feature>) -> Result<Self, Error> {
        let features: Vec<_> = features.into_iter().collect();
        let mut earlier =
            features.iter().enumerate().map(|(index, feature)| (feature, &features[..index]));
        if let Some((feature, _)) = earlier
            .find(|(feature, earlier)| earlier.iter().any(|other| other.name == feature.name))
        {
            return Err(Error::Configuration(format!(
                "feature `{}` is declared twice",
                feature.name
            )));
        }
        if features.is_empty() {
            return Err(Error::Configuration("a schedule needs at least one feature".into()));
        }
        Ok(Self { features, key_duration: TimeDelta::days(30), clock: Clock::default() })
    }

    /// How long a key signs: more than an hour, since its successor is added an hour ahead. It
    /// applies to the keys that exist, too.
    pub fn key_duration(mut self, duration: Duration) -> Result<Self, Error> {
        self.key_duration =
            bounded(duration, rules::LEAD + TimeDelta::seconds(1)).ok_or_else(|| {
                Error::Configuration(
                    "the key duration must be more than 1 hour and at most 10 years".into(),
                )
            })?;
        Ok(self)
    }

    /// Goes by another clock.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// Runs a pass now, and then one every ten minutes in a task of its own. A later pass that
    /// fails is logged and tried again in a minute. Abort the task to stop.
    pub async fn start(
        self,
        db: &DatabaseConnection,
    ) -> Result<tokio::task::JoinHandle<Infallible>, Error> {
        self.pass(db).await?;
        let db = db.clone();
        Ok(tokio::spawn(scope::inherit(async move {
            let mut pause = INTERVAL;
            loop {
                tokio::time::sleep(pause).await;
                let outcome = self.pass(&db).await.inspect_err(|error| {
                    tracing::error!("the key schedule's pass failed: {error}")
                });
                pause = if outcome.is_ok() { INTERVAL } else { RETRY_INTERVAL };
            }
        })))
    }

    /// Runs one pass, in one transaction. Any number of servers may do so at once.
    pub async fn pass(&self, db: &DatabaseConnection) -> Result<PassReport, Error> {
        prepare(db.into()).await?;
        Ok(retrying!(db.into(), self.try_pass(db.into()))?)
    }

    async fn try_pass(&self, db: Db<'_>) -> CoreResult<PassReport> {
        let lock = state::lock_at(db, IsolationLevel::RepeatableRead).await?;
        let transaction = lock.transaction();
        // After the lock, so that a key made while this pass waited has started.
        let now = self.clock.now();
        let mut report = PassReport::default();
        for feature in &self.features {
            let keys = table::infos(transaction, Some(&feature.name)).await?;
            let changes = rules::decide(&keys, now, feature.lifetime, self.key_duration);
            let set = |sequence: i32, column: Column, value: Value| {
                Entity::update_many()
                    .col_expr(column, column.save_as(Expr::val(value)))
                    .filter(Column::Feature.eq(&feature.name))
                    .filter(Column::Sequence.eq(sequence))
                    .exec(transaction)
            };
            for key in keys.iter().filter(|key| changes.wipe.contains(&key.sequence)) {
                set(key.sequence, Column::Secret, Value::Bytes(None)).await?;
                let key = KeyInfo { has_secret: false, ..key.clone() };
                audit::record(lock.db(), "schedule wipe", "done", &json!(key)).await?;
                report.wiped.push(key);
            }
            for key in
                keys.iter().filter(|key| key.has_secret && !changes.wipe.contains(&key.sequence))
            {
                if !opens(transaction, key).await? {
                    report.unreadable.push(key.clone());
                }
            }
            for (sequence, deletes_at) in changes.end {
                set(sequence, Column::DeletesAt, db.state_tables().instant(deletes_at)).await?;
            }
            if let Some(starts_at) = changes.create {
                let mut secret = vec![0; SECRET_BYTES];
                getrandom::fill(&mut secret).map_err(|_| KeyError::Random)?;
                let sequence = keys.last().map_or(1, |last| last.sequence.saturating_add(1));
                report.created.push(
                    insert(transaction, "schedule create", feature, sequence, secret, starts_at)
                        .await?,
                );
            }
        }
        lock.commit().await?;
        Ok(report)
    }

    /// Makes an existing static key the feature's first, so that tokens in flight stay valid. Call
    /// it before the first pass. Calling it again does nothing and returns `false`.
    pub async fn import(
        &self,
        db: &DatabaseConnection,
        feature: &str,
        secret: &[u8],
    ) -> Result<bool, Error> {
        let refuse =
            |why: &str| Error::Configuration(format!("cannot import a key for `{feature}`: {why}"));
        let feature = self
            .features
            .iter()
            .find(|known| known.name == feature)
            .ok_or_else(|| refuse("the schedule has no such feature"))?;
        if !IMPORTED_BYTES.contains(&secret.len()) {
            return Err(refuse("a key has 16 to 4,096 bytes"));
        }
        prepare(db.into()).await?;
        retrying!(db.into(), self.try_import(db.into(), feature, secret))?.map_err(refuse)
    }

    async fn try_import(
        &self,
        db: Db<'_>,
        feature: &Feature,
        secret: &[u8],
    ) -> CoreResult<Result<bool, &'static str>> {
        let lock = state::lock_at(db, IsolationLevel::RepeatableRead).await?;
        let transaction = lock.transaction();
        let firsts = table::every_row().filter(Column::Sequence.eq(1)).all(transaction).await?;
        let is_same = |key: &table::Model| key.secret.as_deref() == Some(secret);
        let outcome = match firsts.iter().find(|key| key.feature == feature.name) {
            // Once it is wiped, the call in the application's start-up is merely outdated.
            Some(first) if is_same(first) || first.secret.is_none() => Ok(false),
            Some(_) => Err("it has another first key already"),
            None if firsts.iter().any(is_same) => {
                Err("another feature has that key, and their tokens would pass for each other")
            }
            None if !table::infos(transaction, Some(&feature.name)).await?.is_empty() => {
                Err("it has keys already")
            }
            None => {
                let now = self.clock.now().trunc_subsecs(0);
                insert(transaction, "schedule import", feature, 1, secret.to_vec(), now).await?;
                Ok(true)
            }
        };
        lock.commit().await?;
        Ok(outcome)
    }
}

async fn prepare(db: Db<'_>) -> CoreResult<()> {
    if scope::keyring().is_none() {
        return Err(dbcrypt_core::Error::setup(Cause::NoKeys.to_string()));
    }
    retrying!(db, state::install(db))?;
    retrying!(db, table::create(db))
}

async fn opens(transaction: &DatabaseTransaction, key: &KeyInfo) -> Result<bool, DbErr> {
    let Err(error) = Entity::find_by_id((key.feature.clone(), key.sequence)).one(transaction).await
    else {
        return Ok(true);
    };
    let Some(cause) = ReadError::from_db_err(&error) else { return Err(error) };
    tracing::error!(
        "key {} of `{}` does not open, so no token of that feature works: {cause}. To replace the key instead, set its deletes_at to now and run a pass",
        key.sequence,
        key.feature
    );
    Ok(false)
}

async fn insert(
    transaction: &DatabaseTransaction,
    operation: &str,
    feature: &Feature,
    sequence: i32,
    secret: Vec<u8>,
    starts_at: DateTime<Utc>,
) -> CoreResult<KeyInfo> {
    let start = Db::from(transaction).state_tables().instant(starts_at);
    let values = [
        feature.name.as_str().into(),
        sequence.into(),
        Column::Secret.save_as(secret.into()),
        start.into(),
    ];
    let columns = [Column::Feature, Column::Sequence, Column::Secret, Column::StartsAt];
    let mut statement = Query::insert();
    statement
        .into_table(Entity)
        .columns(columns)
        .values(values)
        .map_err(|error| DbErr::Custom(error.to_string()))?;
    transaction.execute(&statement).await?;
    let key = KeyInfo {
        feature: feature.name.clone(),
        sequence,
        starts_at,
        deletes_at: None,
        has_secret: true,
    };
    audit::record(transaction.into(), operation, "done", &json!(key)).await?;
    Ok(key)
}
