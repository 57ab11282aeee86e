//! Adding, changing and removing an index, with exact results throughout.

use std::time::Duration;

use dbcrypt::Init;

use super::patient::{self, Column};
use super::{add, ids, leave_to_the_command, rotate_name_to, sample, search, with_patients};
use crate::fields::binding_columns::{beside_other, other_instance};
use crate::prelude::*;

database_tests!(
    an_index_is_added_or_changed_by_a_rotation,
    a_deploy_can_roll,
    a_release_that_cannot_read_it_stops_the_start,
    an_edited_catalog_adds_no_index,
    a_narrow_column_is_refused_before_any_change: postgres | mysql,
);

async fn name_status(db: &TestDb) -> ColumnStatus {
    let columns = Status::new().run(db).await.unwrap().columns;
    columns.into_iter().find(|own| own.column.to_string() == "patients.name").unwrap()
}

async fn an_index_is_added_or_changed_by_a_rotation(db: TestDb) {
    with_patients(&db, 30).await;
    let wanted = || search().starts_with(Column::Name, "cba");
    for (round, earlier) in [None, Some("10800000002"), Some("21200000003"), Some("11100000003")]
        .into_iter()
        .enumerate()
    {
        rotate_name_to(&db, db.keys(), earlier).await;
        let digits = db.rows("SELECT DISTINCT substr(name, 21, 11) FROM patients").await;
        assert!(earlier.map_or(digits.len() == 30, |name| digits == [name]), "{digits:?}");

        db.init(&[&db.key]).await;
        add(&db, [sample(1012)]).await;
        assert!(name_status(&db).await.needs_rotation, "round {round}");
        assert_eq!(ids(&db, wanted()).await, [12, 1012]);
        assert_fails(wanted().budget(10).all(db.db()).await, &["patients.name needs a rotation"]);

        assert_eq!(RotateKeys::new("test").run(&db).await.unwrap().changed(), 30);
        assert!(!name_status(&db).await.needs_rotation);
        assert_eq!(ids(&db, wanted().budget(10)).await, [12, 1012]);
        db.sql("DELETE FROM patients WHERE id = 1012").await;
    }
}

async fn a_deploy_can_roll(db: TestDb) {
    with_patients(&db, 3).await;
    other_instance(&db, "patients", Duration::from_secs(600), |usage| usage["index"] = Json::Null)
        .await;
    beside_other(&db, Init::new().lease(Duration::from_secs(1)).run(&db, db.keys())).await.unwrap();
    let rotation = beside_other(&db, RotateKeys::new("test").run(&db)).await;
    assert_fails(rotation, &["another `index` setting"]);
    db.sql("DELETE FROM dbcrypt_instances WHERE name = 'web-0'").await;
    RotateKeys::new("test").run(&db).await.unwrap();
}

async fn a_release_that_cannot_read_it_stops_the_start(db: TestDb) {
    db.create(patient::Entity).await;
    let released = |usage: &mut Json| {
        (usage["index"], usage["reads_indexed_values"]) = (Json::Null, false.into())
    };
    other_instance(&db, "patients", Duration::from_secs(600), released).await;
    assert_fails(
        beside_other(&db, dbcrypt::init(&db, db.keys())).await,
        &["web-0", "cannot read indexed values"],
    );
}

async fn an_edited_catalog_adds_no_index(db: TestDb) {
    with_patients(&db, 3).await;
    leave_to_the_command(&db).await;
    db.sql("UPDATE dbcrypt_columns SET stored_as = 'text, index 11600000064' WHERE table_name = 'patients' AND column_name = 'note'").await;
    let before = db.rows("SELECT note FROM patients").await;
    let rotate = RotateKeys::new("test").keys(db.keys()).catalog_only();
    assert_fails(rotate.run(&db).await, &["patients.note", "index(prefix = 64, bits = 16)"]);
    db.sql("DELETE FROM dbcrypt_fields").await;
    assert_fails(rotate.run(&db).await, &["patients.note", "have no such index"]);
    assert_eq!(db.rows("SELECT note FROM patients").await, before);
}

async fn a_narrow_column_is_refused_before_any_change(db: TestDb) {
    with_patients(&db, 3).await;
    rotate_name_to(&db, db.keys(), None).await;
    db.sql(db.pick(
        "",
        "ALTER TABLE patients ALTER name TYPE varchar(70)",
        "ALTER TABLE patients MODIFY name varchar(70)",
    ))
    .await;
    let before = db.rows("SELECT name FROM patients").await;
    db.init(&[&db.key]).await;
    assert_fails(RotateKeys::new("test").run(&db).await, &["too narrow", "ALTER TABLE"]);
    assert!(sample(4).into_active_model().insert(db.db()).await.is_err());
    assert_eq!(db.rows("SELECT name FROM patients").await, before);
}
