//! `erasable` fields, and the store of their owners' secrets.

mod changing_a_column;
mod erasing;
mod faulty_stores;
mod fields;
mod starting;

use dbcrypt::Init;
use dbcrypt::erasure::{Erase, ErasureStore};

use crate::by_the_format;
use crate::prelude::*;

crate::entity!(visit, "ward_visits", {
    pub patient_id: i64,
    #[encrypted(bound_to = "patient_id", erasable = "patient")] pub diagnosis: Option<String>,
});

crate::entity!(xray, "xrays", {
    pub patient: i32,
    #[encrypted(bound_to = "patient", erasable = "patient", pad = 64)] pub finding: String,
    #[encrypted(bound_to = "patient", erasable = "patient")] pub file: Option<dbcrypt::files::FileKey>,
    #[encrypted(bound_to = "patient", erasable = "patient")] pub thumbnail: Option<Vec<u8>>,
});

pub fn settings(store: &TestDb) -> ErasureStore {
    ErasureStore::new(&store.url)
}

pub async fn start(db: &TestDb, store: &TestDb) -> Result<(), dbcrypt::Error> {
    Box::pin(Init::new().erasure_store(settings(store)).run(db, db.keys())).await
}

/// Runs `work` in a further instance, which then stops.
pub async fn elsewhere<T>(db: &TestDb, store: &TestDb, work: impl Future<Output = T>) -> T {
    let instance = async {
        start(db, store).await.unwrap();
        work.await
    };
    Box::pin(with_keys(db.keys(), instance)).await
}

/// Starts with a visit of each of the patients 1 to 3, and returns the store.
pub async fn with_visits(db: &TestDb) -> TestDb {
    let store = db.sibling().await;
    db.create(visit::Entity).await;
    start(db, &store).await.unwrap();
    for patient in 1..=3 {
        add(db, patient, patient).await.unwrap();
    }
    store
}

pub fn sample(id: i32, patient: i32) -> visit::ActiveModel {
    visit::Model { id, patient_id: patient.into(), diagnosis: Some(format!("flu {id}")) }.into()
}

pub async fn add(db: &TestDb, id: i32, patient: i32) -> Result<(), DbErr> {
    visit::Entity::insert(sample(id, patient)).exec_without_returning(db.db()).await.map(drop)
}

pub async fn diagnosis(db: &TestDb, id: i32) -> Result<Option<String>, DbErr> {
    Ok(visit::Entity::find_by_id(id).one(db.db()).await?.unwrap().diagnosis)
}

pub async fn erase(db: &TestDb, patient: i32) -> Report {
    Erase::new("patient", patient).run(db).await.unwrap()
}

/// A patient's secret, by raw SQL and in hex.
pub async fn secret_of(store: &TestDb, patient: i32) -> String {
    let (hex, name) = (
        store.pick("hex(secret)", "encode(secret, 'hex')", "hex(secret)"),
        by_the_format::secret_name("patient", patient),
    );
    store.value(&format!("SELECT lower({hex}) FROM dbcrypt_secrets WHERE name = '{name}'")).await
}

/// Waits until no instance trusts what it has cached.
pub async fn outwait_caches() {
    tokio::time::sleep(std::time::Duration::from_millis(2050)).await;
}
