//! `pad`: lengths that give nothing away, and switching it on for a column that has values.

use std::time::Duration;

use dbcrypt::{Init, StatementError};

use crate::by_the_format;
use crate::fields::binding_columns::{beside_other, other_instance};
use crate::prelude::*;

database_tests!(
    lengths_are_multiples,
    frozen_values_open,
    it_is_switched_on_for_an_existing_column,
    its_size_can_change,
    a_size_that_nothing_records_stops_lookups,
    a_deploy_can_roll,
    a_copy_keeps_its_padding,
    a_narrow_column_is_refused_before_any_change: postgres | mysql,
);

crate::entity!(survey, "surveys", {
    #[encrypted(pad = 32)] pub answer: bool,
    #[encrypted(searchable, pad = 32)] #[sea_orm(unique)] pub email: String,
    #[encrypted(pad = 32)] pub photo: Option<Vec<u8>>,
});

fn sample(id: i32) -> survey::Model {
    survey::Model {
        id,
        answer: id % 2 == 0,
        email: format!("{}@example.com", "a".repeat(id as usize)),
        photo: None,
    }
}

async fn add(db: &TestDb, survey: survey::Model) -> Result<survey::Model, DbErr> {
    survey.into_active_model().insert(db.db()).await
}

async fn by_email(db: &TestDb, id: i32) -> Result<Option<survey::Model>, DbErr> {
    survey::Entity::find().filter(survey::Column::Email.eq(sample(id).email)).one(db.db()).await
}

/// How many bytes each email was encrypted as.
async fn lengths(db: &TestDb, key: &dbcrypt::Key) -> Vec<usize> {
    let stored = db.rows("SELECT email FROM surveys ORDER BY id").await;
    stored
        .iter()
        .map(|value| by_the_format::envelope(key, "surveys.email", value).unwrap().1.len())
        .collect()
}

async fn needs_rotation(db: &TestDb) -> bool {
    Status::new().run(db).await.unwrap().columns.iter().any(|column| column.needs_rotation)
}

/// Rows 1 and 2, as a program with another `pad` has left them.
async fn with_earlier_rows(db: &TestDb, pad: Option<u16>) {
    db.create(survey::Entity).await;
    db.sql("INSERT INTO surveys VALUES (1, '0', 'a@example.com', NULL), (2, '1', 'aa@example.com', NULL)").await;
    let encrypt =
        pad.into_iter().fold(EncryptColumns::new("test").catalog_only(), EncryptColumns::pad);
    encrypt.clone().column("surveys.answer").run(db).await.unwrap();
    let collation = db.default_collation().await;
    encrypt.column("surveys.email").searchable().allow(collation).run(db).await.unwrap();
}

async fn lengths_are_multiples(db: TestDb) {
    db.create(survey::Entity).await;
    db.init(&[&db.key]).await;
    let photos = [vec![], vec![0; 31], vec![0x80; 32], vec![1, 0x80, 0, 0]];
    for (id, photo) in [1, 19, 20, 52].into_iter().zip(photos) {
        let survey = survey::Model { photo: Some(photo), ..sample(id) };
        assert_eq!(add(&db, survey.clone()).await.unwrap(), survey);
        assert_eq!(by_email(&db, id).await.unwrap().unwrap(), survey);
    }
    assert_eq!(lengths(&db, &db.key).await, [32, 32, 64, 96]);
    assert_eq!(db.rows("SELECT DISTINCT length(answer) FROM surveys").await, ["100"]);
    assert_eq!(
        db.rows("SELECT length(photo) FROM surveys ORDER BY id").await,
        ["77", "77", "109", "77"]
    );
    assert_duplicate(add(&db, survey::Model { id: 99, ..sample(1) }).await);
    assert!(!needs_rotation(&db).await);

    let (new, _) = db.rotate().await;
    assert_eq!(lengths(&db, &new).await, [32, 32, 64, 96]);
    assert_duplicate(add(&db, survey::Model { id: 99, ..sample(1) }).await);
    DecryptColumns::new("test")
        .column("surveys.email")
        .column("surveys.answer")
        .run(&db)
        .await
        .unwrap();
    assert_eq!(db.value("SELECT answer, email FROM surveys WHERE id = 1").await, "0|a@example.com");
}

async fn frozen_values_open(db: TestDb) {
    db.create(survey::Entity).await;
    db.bind(
        "INSERT INTO surveys VALUES (1, ?, ?, NULL)",
        [frozen("surveys.answer").into(), frozen("surveys.email").into()],
    )
    .await;
    db.init(&[&frozen_key()]).await;
    let found = survey::Entity::find()
        .filter(survey::Column::Email.eq("alice@example.com"))
        .one(db.db())
        .await;
    assert!(found.unwrap().unwrap().answer);
}

/// Lookups and uniqueness hold before and after the rotation that pads the values anew.
async fn assert_changes_over(db: &TestDb, before: [usize; 3]) {
    db.init(&[&db.key]).await;
    add(db, sample(3)).await.unwrap();
    assert_eq!(lengths(db, &db.key).await, before);
    for is_rotated in [false, true] {
        assert_eq!(needs_rotation(db).await, !is_rotated);
        for id in 1..=3 {
            assert_eq!(by_email(db, id).await.unwrap(), Some(sample(id)));
            assert_duplicate(add(db, survey::Model { id: 99, ..sample(id) }).await);
        }
        let report = RotateKeys::new("test").run(db).await.unwrap();
        assert_eq!(report.changed(), if is_rotated { 0 } else { 5 });
        assert_eq!(lengths(db, &db.key).await, [32; 3]);
    }
    assert_eq!(db.rows("SELECT DISTINCT length(answer) FROM surveys").await, ["100"]);
}

async fn it_is_switched_on_for_an_existing_column(db: TestDb) {
    with_earlier_rows(&db, None).await;
    assert_changes_over(&db, [13, 14, 15]).await;
}

async fn its_size_can_change(db: TestDb) {
    with_earlier_rows(&db, Some(20)).await;
    assert_changes_over(&db, [20; 3]).await;
}

async fn a_size_that_nothing_records_stops_lookups(db: TestDb) {
    with_earlier_rows(&db, Some(20)).await;
    db.drop_state().await;
    db.init(&[&db.key]).await;
    assert_refused(by_email(&db, 1).await, StatementError::RotationNeeded);
    assert_refused(
        add(&db, survey::Model { id: 99, ..sample(1) }).await,
        StatementError::RotationNeeded,
    );
    RotateKeys::new("test").run(&db).await.unwrap();
    assert_eq!(by_email(&db, 1).await.unwrap(), Some(sample(1)));
    assert_eq!(lengths(&db, &db.key).await, [32; 2]);
}

async fn a_deploy_can_roll(db: TestDb) {
    db.create(survey::Entity).await;
    let unpadded =
        |usage: &mut Json| (usage["padding"], usage["written_padding"]) = (0.into(), 0.into());
    other_instance(&db, "surveys", Duration::from_secs(600), unpadded).await;
    db.sql("UPDATE dbcrypt_columns SET stored_as = replace(stored_as, ', pad 32', ''), pin = replace(pin, ' pad 32', '') WHERE table_name = 'surveys'").await;
    let start = Init::new().lease(Duration::from_secs(1)).run(&db, db.keys());
    beside_other(&db, start).await.unwrap();
    add(&db, sample(1)).await.unwrap();
    assert_eq!(lengths(&db, &db.key).await, [13]);
    assert_eq!(db.value("SELECT length(answer) FROM surveys").await, "60");
    assert_fails(
        beside_other(&db, RotateKeys::new("test").run(&db)).await,
        &["another `pad` setting"],
    );

    db.sql("DELETE FROM dbcrypt_instances WHERE name = 'web-0'").await;
    eventually(async || RotateKeys::new("test").run(&db).await.is_ok()).await;
    add(&db, sample(2)).await.unwrap();
    assert_eq!(lengths(&db, &db.key).await, [32; 2]);
    assert_eq!(db.rows("SELECT DISTINCT length(answer) FROM surveys").await, ["100"]);
}

async fn a_copy_keeps_its_padding(db: TestDb) {
    with_earlier_rows(&db, Some(20)).await;
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, answer text)").await;
    db.sql("INSERT INTO archive SELECT id, answer FROM surveys").await;
    let keys = ring(&[&key(), &db.key]);
    let rotate = RotateKeys::new("test").keys(keys.clone()).catalog_only();
    assert_fails(rotate.run(&db).await, &["archive.answer", "register"]);
    RegisterColumn::new("test", "archive.answer", "surveys.answer")
        .keys(keys)
        .catalog_only()
        .run(&db)
        .await
        .unwrap();
    assert_eq!(rotate.run(&db).await.unwrap().changed(), 2);
    assert_eq!(db.rows("SELECT DISTINCT length(answer) FROM archive").await, ["84"]);
}

async fn a_narrow_column_is_refused_before_any_change(db: TestDb) {
    db.sql("CREATE TABLE surveys (id integer PRIMARY KEY, answer varchar(99), email varchar(200), photo BYTES)").await;
    db.sql("INSERT INTO surveys (id, answer) VALUES (1, '1')").await;
    let encrypt = EncryptColumns::new("test").column("surveys.answer");
    assert_fails(encrypt.run(&db).await, &["surveys.answer", "ALTER TABLE"]);
    encrypt.catalog_only().run(&db).await.unwrap();
    let before = db.rows("SELECT answer FROM surveys").await;
    db.init(&[&db.key]).await;
    assert_fails(RotateKeys::new("test").run(&db).await, &["too narrow", "ALTER TABLE"]);
    assert!(add(&db, sample(2)).await.is_err());
    assert_eq!(db.rows("SELECT answer FROM surveys").await, before);
    let report = EncryptColumns::new("test").column("surveys.email").run(&db).await.unwrap();
    assert_has(&report.to_string(), &["at most 95 bytes"]);
}
