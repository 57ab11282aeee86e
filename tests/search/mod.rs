//! `dbcrypt::search`, and the index that narrows it.

mod changing_an_index;
mod database_index;
mod limits;
mod stored_tags;
mod types;

use crate::prelude::*;

crate::entity!(patient, "patients", {
    pub clinic: Option<i32>,
    #[encrypted(index(prefix = 3))] pub name: String,
    #[encrypted(index(bucket = "year"), bound_to = "id", pad = 16)] pub born: Option<Date>,
    #[encrypted(index(suffix = 4, bits = 10))] pub phone: Option<String>,
    #[encrypted(index(bucket = 100))] pub weight: Option<f32>,
    #[encrypted] pub note: Option<String>,
});

pub fn date(year: i32, month: u32, day: u32) -> Date {
    Date::from_ymd_opt(year, month, day).unwrap()
}

/// Each three letters start 1 name in 1,000.
pub fn sample(id: i32) -> patient::Model {
    let letter = |place| char::from(b'a' + (id / place % 10) as u8);
    patient::Model {
        id,
        clinic: Some(id % 7),
        name: format!("{}{}{}-{id}", letter(1), letter(10), letter(100)),
        born: Some(date(1920 + id % 100, 1 + id as u32 % 12, 1)),
        phone: (id % 5 != 0).then(|| format!("+44 20 {:08}", id * 37)),
        weight: Some(id as f32 / 2.0),
        note: Some(format!("note {id}")),
    }
}

pub async fn add(db: &TestDb, patients: impl IntoIterator<Item = patient::Model>) {
    for batch in Vec::from_iter(patients).chunks(500) {
        let models = batch.iter().cloned().map(patient::ActiveModel::from);
        patient::Entity::insert_many(models).exec_without_returning(db.db()).await.unwrap();
    }
}

pub async fn with_patients(db: &TestDb, rows: i32) {
    db.create(patient::Entity).await;
    db.init(&[&db.key]).await;
    add(db, (1..=rows).map(sample)).await;
}

pub fn search() -> dbcrypt::search::SearchQuery<patient::Entity> {
    dbcrypt::search::Search::search(patient::Entity::find())
}

pub async fn ids(db: &TestDb, query: dbcrypt::search::SearchQuery<patient::Entity>) -> Vec<i32> {
    query.all(db.db()).await.unwrap().iter().map(|patient| patient.id).collect()
}

/// Makes the catalog say that `patients.name` has this index, or none. The command then goes by it.
pub async fn rotate_name_to(db: &TestDb, keys: dbcrypt::Keyring, index: Option<&str>) {
    leave_to_the_command(db).await;
    let details = index.map_or("text".into(), |name| format!("text, index {name}"));
    db.sql(&format!("UPDATE dbcrypt_columns SET stored_as = '{details}' WHERE table_name = 'patients' AND column_name = 'name'")).await;
    let rotate = RotateKeys::new("test").keys(keys).catalog_only().allow("catalog:patients.name");
    rotate.run(db).await.unwrap();
}

/// Stops the application, and takes this binary's other entities out of the catalog.
pub async fn leave_to_the_command(db: &TestDb) {
    dbcrypt::shutdown().await;
    db.sql("DELETE FROM dbcrypt_columns WHERE table_name <> 'patients'").await;
}
