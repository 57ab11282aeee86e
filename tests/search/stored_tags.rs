//! The bytes of an indexed value, from every write path and after every operation.

use dbcrypt::{Cause, Key, ReadError};
use sea_orm::sea_query::OnConflict;

use super::patient::{self, Column};
use super::{add, date, ids, sample, search, with_patients};
use crate::by_the_format;
use crate::prelude::*;

database_tests!(
    tags_are_as_the_format_says,
    frozen_values_open_and_are_found,
    every_write_path_keeps_the_tag,
    an_altered_tag_fails_the_read,
    a_stale_bound_value_is_noticed,
);

async fn assert_tag(db: &TestDb, key: &Key, column: &str, name: &str, term: &str) {
    let stored = db.value(&format!("SELECT {column} FROM patients WHERE id = 1")).await;
    assert_eq!(
        stored[20..36],
        by_the_format::index_digits(key, &format!("patients.{column}"), name, term)
    );
}

fn first() -> patient::Model {
    let (born, phone) = (Some(date(1984, 2, 29)), Some("0161 496 0Ａ12".into()));
    patient::Model { name: "Éßa".into(), born, phone, weight: Some(-0.5), ..sample(1) }
}

async fn tags_are_as_the_format_says(db: TestDb) {
    with_patients(&db, 0).await;
    add(&db, [first()]).await;
    for is_rotated in [false, true] {
        let key = if is_rotated { db.rotate().await.0 } else { db.key.clone() };
        assert_tag(&db, &key, "name", "11200000003", "ess").await;
        assert_tag(&db, &key, "born", "40800000012", "1984").await;
        assert_tag(&db, &key, "phone", "21000000004", "0ａ12").await;
        assert_tag(&db, &key, "weight", "30800000100", "-1").await;
        let stored = db.value("SELECT name FROM patients").await;
        assert_eq!(
            by_the_format::envelope(&key, "patients.name", &stored),
            Some((20, "Éßa".into()))
        );
        assert_eq!(stored.len(), by_the_format::seal(&key, "patients.name", "Éßa").len() + 16);
        let born = db.value("SELECT born FROM patients").await;
        assert_eq!(by_the_format::envelope(&key, "patients.born", &born).unwrap().0, 23);
    }
    DecryptColumns::new("test").run(&db).await.unwrap();
    assert_eq!(db.value("SELECT name, born FROM patients").await, "Éßa|1984-02-29");
}

async fn frozen_values_open_and_are_found(db: TestDb) {
    let all: Json = serde_json::from_str(include_str!("../fixtures/indexed_values.json")).unwrap();
    let values = ["name", "born", "phone", "weight"]
        .map(|column| all[format!("patients.{column}")].as_str().into());
    db.create(patient::Entity).await;
    db.bind("INSERT INTO patients VALUES (1, 1, ?, ?, ?, ?, NULL)", values).await;
    db.init(&[&frozen_key()]).await;
    let query = search().starts_with(Column::Name, "Éß").ends_with(Column::Phone, "0Ａ12");
    let query = query.eq(Column::Born, date(1984, 2, 29)).between(Column::Weight, -1, 0);
    assert_eq!(query.all(db.db()).await.unwrap(), [patient::Model { note: None, ..first() }]);
}

async fn every_write_path_keeps_the_tag(db: TestDb) {
    with_patients(&db, 2).await;
    let named = |name: &str| patient::ActiveModel { name: Set(name.into()), ..sample(1).into() };
    let check = async |name: &str| {
        assert_tag(&db, &db.key, "name", "11200000003", &name[..3]).await;
        assert_eq!(ids(&db, search().starts_with(Column::Name, name)).await, [1]);
    };
    named("update").update(db.db()).await.unwrap();
    check("update").await;
    let replace = OnConflict::column(Column::Id).update_column(Column::Name).to_owned();
    patient::Entity::insert(named("upsert"))
        .on_conflict(replace)
        .exec_without_returning(db.db())
        .await
        .unwrap();
    check("upsert").await;
    let many = patient::Entity::update_many().filter(Column::Id.eq(1));
    let only_name = patient::ActiveModel { name: Set("many".into()), ..Default::default() };
    many.clone().set(only_name).exec(db.db()).await.unwrap();
    check("many").await;
    many.col_expr(Column::Name, Column::Name.save_as(Expr::val("expr")))
        .exec(db.db())
        .await
        .unwrap();
    check("expr").await;
}

async fn an_altered_tag_fails_the_read(db: TestDb) {
    with_patients(&db, 2).await;
    let [one, two] =
        <[String; 2]>::try_from(db.rows("SELECT name FROM patients ORDER BY id").await).unwrap();
    // The second is a value of another index, whatever the two tags are.
    for digits in
        [&two[20..36], "1120000000400000"].into_iter().filter(|digits| **digits != one[20..36])
    {
        let forged = format!("{}{digits}{}", &one[..20], &one[36..]);
        db.bind("UPDATE patients SET name = ? WHERE id = 1", [forged.into()]).await;
        let error =
            search().starts_with(Column::Name, sample(2).name).all(db.db()).await.unwrap_err();
        assert_eq!(ReadError::from_db_err(&error).unwrap().cause, Cause::Tampered);
    }
}

crate::entity!(letter, "indexed_letters", {
    pub owner: i32,
    #[encrypted(index(prefix = 1), bound_to = "owner")] pub text: String,
});

/// Both values have the same header and tag, so only the nonce tells them apart.
async fn a_stale_bound_value_is_noticed(db: TestDb) {
    db.create(letter::Entity).await;
    db.init(&[&db.key]).await;
    let loaded = letter::Model { id: 1, owner: 1, text: "ab".into() }
        .into_active_model()
        .insert(db.db())
        .await
        .unwrap();
    letter::ActiveModel { text: Set("ac".into()), ..loaded.clone().into() }
        .update(db.db())
        .await
        .unwrap();
    let moved = letter::ActiveModel { owner: Set(2), ..loaded.into() }.update(db.db()).await;
    assert_refused(moved, dbcrypt::StatementError::ChangedSinceLoaded);
}
