use sea_orm::{ConnectOptions, Database};

use crate::prelude::*;

database_tests!(
    a_value_too_long_is_never_cut: postgres | mysql,
    a_table_made_after_start_is_checked_too: mysql,
    a_padded_column_is_refused: postgres | mysql,
    text_and_json_columns_stay_wide_enough,
    large_and_small_values_rotate_together,
    the_limit_is_refused_by_name,
    the_packet_size_is_refused_by_name: mysql,
);

crate::entity!(file, "files", {
    #[encrypted] #[sea_orm(column_type = "Text")] pub notes: Option<String>,
    #[encrypted] pub details: Option<Json>,
    #[encrypted] pub audio: Option<Vec<u8>>,
});

const FILES: &str =
    "CREATE TABLE files (id integer PRIMARY KEY, notes text, details text, audio BYTES)";

fn with_notes(id: i32, length: usize) -> file::ActiveModel {
    file::Model { id, notes: Some("n".repeat(length)), details: None, audio: None }.into()
}

fn with_audio(id: i32, length: usize) -> file::Model {
    file::Model {
        id,
        notes: Some(format!("{id}")),
        details: None,
        audio: Some((0..length).map(|at| (at as i32 ^ id) as u8).collect()),
    }
}

/// On MySQL, a session that cuts what does not fit.
async fn lenient(db: &TestDb) -> DatabaseConnection {
    let lenient = Database::connect(ConnectOptions::new(&db.url).max_connections(1).to_owned())
        .await
        .unwrap();
    lenient.execute_unprepared(db.pick("", "SELECT 1", "SET SESSION sql_mode = ''")).await.unwrap();
    lenient
}

async fn a_value_too_long_is_never_cut(db: TestDb) {
    db.sql(&FILES.replace("notes text", "notes varchar(100)")).await;
    let lenient = lenient(&db).await;
    // Started on a strict session or not, it must hold on the lenient one.
    for started_on in [db.plain(), &lenient] {
        dbcrypt::init(started_on, db.keys()).await.unwrap();
        db.sql("DELETE FROM files").await;
        with_notes(1, 32).insert(&lenient).await.unwrap();
        let message = db.pick("", "too long", "dbcrypt_error_value_too_long_for_column");
        assert_fails(with_notes(2, 33).insert(&lenient).await, &[message]);
        assert_fails(with_notes(1, 33).reset_all().update(&lenient).await, &[message]);
        assert_fails(
            file::Entity::insert_many([with_notes(3, 1), with_notes(4, 33)]).exec(&lenient).await,
            &[message],
        );
        assert_eq!(db.rows("SELECT id, char_length(notes) FROM files").await, ["1|100"]);
    }
}

async fn a_table_made_after_start_is_checked_too(db: TestDb) {
    let lenient = lenient(&db).await;
    dbcrypt::init(&lenient, db.keys()).await.unwrap();
    db.sql(&FILES.replace("details text", "details integer")).await;
    with_notes(1, 49_000).insert(&lenient).await.unwrap();
    assert_fails(with_notes(2, 50_000).insert(&lenient).await, &["dbcrypt_error_value_too_long"]);
    let coerced = file::ActiveModel { details: Set(Some(1.into())), ..with_notes(3, 1) };
    assert_fails(coerced.insert(&lenient).await, &["dbcrypt_error_value_too_long"]);
    assert_eq!(db.count("files").await, 1);
}

async fn a_padded_column_is_refused(db: TestDb) {
    db.sql(&db.pick(
        String::new(),
        FILES.replace("notes text", "notes char(200)"),
        FILES.replace("BYTES", "binary(200)"),
    ))
    .await;
    db.init(&[&db.key]).await;
    assert_fails(
        with_audio(1, 5).into_active_model().insert(db.db()).await,
        &["dbcrypt_error_value_too_long"],
    );
    assert_eq!(db.count("files").await, 0);
}

async fn text_and_json_columns_stay_wide_enough(db: TestDb) {
    db.get_schema_builder().register(file::Entity).sync(db.plain()).await.unwrap();
    db.get_schema_builder().register(file::Entity).sync(db.plain()).await.unwrap();
    db.init(&[&db.key]).await;
    let file = file::Model {
        id: 1,
        notes: Some("n".repeat(65_535)),
        details: Some("d".repeat(200_000).into()),
        audio: None,
    };
    assert!(file.clone().into_active_model().insert(db.db()).await.unwrap() == file);
}

async fn large_and_small_values_rotate_together(db: TestDb) {
    db.sql(FILES).await;
    db.init(&[&db.key]).await;
    let sizes = (1..=60).map(|id| {
        (
            id,
            match id {
                7 | 8 | 41 => 3 << 20,
                20..30 => 70_000,
                _ => id as usize,
            },
        )
    });
    let files: Vec<_> = sizes.map(|(id, size)| with_audio(id, size)).collect();
    for file in &files {
        file::Entity::insert(file.clone().into_active_model())
            .exec_without_returning(db.db())
            .await
            .unwrap();
    }
    let (_, report) = db.rotate().await;
    assert_eq!((report.changed(), report.verified()), (120, 120));
    assert!(file::Entity::find().order_by_id_asc().all(db.db()).await.unwrap() == files);
}

async fn the_limit_is_refused_by_name(db: TestDb) {
    db.sql(FILES).await;
    db.init(&[&db.key]).await;
    let file =
        file::Model { audio: Some(vec![0; dbcrypt::MAX_VALUE_BYTES + 1]), ..with_audio(1, 0) };
    assert_fails(
        file.into_active_model().insert(db.db()).await,
        &["dbcrypt_error_value_too_large"],
    );
    if db.pick(true, false, false) {
        db.sql("INSERT INTO files (id, audio) VALUES (1, zeroblob(100000000)), (2, x'00')").await;
        let report = incomplete(EncryptColumns::new("test").column("files.audio").run(&db).await);
        assert_eq!(
            (report.changed(), report.faults[0].row.as_str(), report.faults[0].cause),
            (1, "id=1", FaultCause::TooLarge)
        );
    }
}

async fn the_packet_size_is_refused_by_name(db: TestDb) {
    db.sql(&FILES.replace("notes text", "notes longtext")).await;
    db.init(&[&db.key]).await;
    let packet: usize =
        db.value("SELECT CAST(@@max_allowed_packet AS SIGNED)").await.parse().unwrap();
    let length = (packet * 4 / 5).min(dbcrypt::MAX_VALUE_BYTES + 1);
    assert_fails(with_notes(1, length).insert(db.db()).await, &["dbcrypt_error_value_too_"]);
    db.sql(&format!(
        "INSERT INTO files (id, notes) VALUES (1, repeat('n', {length})), (2, 'short')"
    ))
    .await;
    let report = incomplete(EncryptColumns::new("test").column("files.notes").run(&db).await);
    assert_has(&report.to_string(), &["files.notes at id=1", "too large", "1 changed"]);
}
