//! Keys that the database stores, wrapped by a root key.

mod commands;
mod damage;
mod following;
mod starting;
mod unattended;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use dbcrypt::{Init, Key, KeyScope, Keyring, RootKey, RootKeyStore};

use crate::prelude::*;

pub const TOKEN: &str = "oauth_access_token";

pub fn init(root: impl Into<RootKey>) -> Init {
    Init::new().lease(Duration::from_secs(3)).root_key(root)
}

/// An instance with a pool of its own.
pub async fn instance(db: &TestDb, init: Init) -> KeyScope {
    init.open_scope_from_env(&db.connect().await).await.unwrap()
}

pub async fn write(instance: &KeyScope, id: i32) -> Result<(), DbErr> {
    let insert = async { link::sample(id).into_active_model().insert(instance.db()).await };
    instance.run(insert).await.map(drop)
}

/// Asserts that an instance reads exactly these rows.
pub async fn assert_reads(instance: &KeyScope, rows: i32) {
    let all =
        async { link::Entity::find().order_by_asc(link::Column::Id).all(instance.db()).await };
    assert_eq!(instance.run(all).await.unwrap(), (1..=rows).map(link::sample).collect::<Vec<_>>());
}

/// A managed database with three rows, and the instance that wrote them.
pub async fn started(db: &TestDb, init: Init) -> KeyScope {
    db.create(link::Entity).await;
    let instance = instance(db, init).await;
    for id in 1..=3 {
        write(&instance, id).await.unwrap();
    }
    instance
}

pub fn generate(root: impl Into<RootKey>) -> RotateKeys {
    RotateKeys::new("test").root_key(root).generate()
}

pub async fn export(db: &TestDb, root: impl Into<RootKey>) -> Keyring {
    ExportKeys::new().root_key(root).run(db).await.unwrap()
}

pub async fn write_key(db: &TestDb, root: impl Into<RootKey>) -> Key {
    export(db, root).await.first().clone()
}

/// Every cell but the count of writes.
pub async fn stored(db: &TestDb) -> Vec<String> {
    db.rows("SELECT checksum, key_number, generation, writes_since, also_reads, root_key, wrapped, tag FROM dbcrypt_managed_keys ORDER BY key_number, checksum").await
}

/// A key store that can be switched off.
#[derive(Clone)]
pub struct Kms {
    key: Key,
    is_down: Arc<AtomicBool>,
    calls: Arc<AtomicU32>,
}

impl Kms {
    pub fn new() -> Self {
        Self { key: key(), is_down: Arc::default(), calls: Arc::default() }
    }

    /// The same root key, which stays up.
    pub fn elsewhere(&self) -> RootKey {
        RootKey::new(Self { key: self.key.clone(), ..Self::new() })
    }

    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Ordering::Relaxed);
    }

    fn answer(&self) -> Result<(), &'static str> {
        self.calls.fetch_add(1, Ordering::Relaxed);
        if self.is_down.load(Ordering::Relaxed) { Err("the store is down") } else { Ok(()) }
    }
}

impl From<&Kms> for RootKey {
    fn from(kms: &Kms) -> Self {
        Self::new(kms.clone())
    }
}

#[dbcrypt::async_trait]
impl RootKeyStore for Kms {
    fn name(&self) -> String {
        "test://kms".into()
    }

    async fn wrap(
        &self,
        secret: &[u8],
    ) -> Result<Vec<u8>, Box<dyn std::error::Error + Send + Sync>> {
        self.answer()?;
        self.key.wrap(secret).await
    }

    async fn unwrap(
        &self,
        wrapped: &[u8],
    ) -> Result<Vec<u8>, Box<dyn std::error::Error + Send + Sync>> {
        self.answer()?;
        self.key.unwrap(wrapped).await
    }
}
