//! `dbcrypt annotate`, on what SeaORM's own generator writes.

use std::fs;
use std::path::Path;

use clap::Parser;
use dbcrypt_test_support::entities::{session, user};
use dbcrypt_test_support::*;
use sea_orm_cli::{Commands, run_generate_command};

use crate::{Cli, dbcrypt, on};

database_tests!(also(galera, postgres18);
    generated_entities_get_their_attributes_back,
    an_index_comes_back,
    a_type_that_encrypt_altered_comes_back: postgres | mysql,
    the_default_schema_may_be_spelled_out: postgres,
    only_attributes_are_added: sqlite,
    partial_models_are_named: sqlite,
    bad_input_changes_nothing: sqlite,
);

async fn generate(db: &TestDb, format: &str) -> tempfile::TempDir {
    let directory = tempfile::tempdir().unwrap();
    let (output, ignored) = (directory.path().to_str().unwrap(), STATE_TABLES.join(","));
    let arguments = [
        "sea",
        "generate",
        "entity",
        "-u",
        &db.url,
        "-o",
        output,
        "--entity-format",
        format,
        "--ignore-tables",
        &ignored,
    ];
    let Commands::Generate { command } = sea_orm_cli::Cli::parse_from(arguments).command else {
        panic!()
    };
    run_generate_command(command, false).await.unwrap();
    directory
}

fn annotate(db: &TestDb, directory: &Path, flags: &str) -> Cli {
    dbcrypt(&format!("annotate {flags}")).args([directory]).env("DATABASE_URL", &db.url)
}

fn read(directory: &Path, file: &str) -> String {
    fs::read_to_string(directory.join(file)).unwrap()
}

/// A field's attributes and declaration, on one line.
fn field(source: &str, name: &str) -> String {
    let start = source.find(&format!("pub {name}:")).unwrap();
    let before = source[..start]
        .trim_end()
        .rfind(",\n    #[")
        .filter(|end| !source[*end..start].contains("pub "))
        .unwrap_or(start);
    let text = &source[before..start + source[start..].find(",\n").unwrap()];
    text.trim_start_matches(',').split_whitespace().collect::<Vec<_>>().join(" ")
}

async fn with_application(db: &TestDb) {
    db.create(user::Entity).await;
    db.create(session::Entity).await;
    db.init(&[&db.key]).await;
}

async fn an_index_comes_back(db: TestDb) {
    db.sql("CREATE TABLE notes (id integer PRIMARY KEY, title text, day text)").await;
    on(&db, &[&db.key], "encrypt notes.title notes.day --yes").expect(0, &[]).await;
    db.sql("UPDATE dbcrypt_columns SET stored_as = CASE column_name WHEN 'day' THEN 'text, index 40800000012' ELSE 'text, index 10900000003' END").await;
    on(&db, &[&db.key], "index --allow catalog:notes.title --allow catalog:notes.day")
        .expect(0, &["notes.day is indexed"])
        .await;
    let directory = generate(&db, "dense").await;
    annotate(&db, directory.path(), "").expect(0, &[]).await;
    let attributes =
        ["#[encrypted(index(prefix = 3, bits = 9))]", r#"#[encrypted(index(bucket = "year"))]"#];
    assert_has(&read(directory.path(), "notes.rs"), &attributes);
}

async fn generated_entities_get_their_attributes_back(db: TestDb) {
    with_application(&db).await;
    let long = db.pick("text", "text", "longtext");
    db.sql(&format!(
        r#"CREATE TABLE notes (id integer PRIMARY KEY, "Body Text" {long}, "type" text NOT NULL)"#
    ))
    .await;
    on(&db, &[&db.key], "encrypt --yes --label old.body")
        .args(["notes.Body Text"])
        .expect(0, &[])
        .await;
    on(&db, &[&db.key], "encrypt --yes --lowercase notes.type").expect(0, &["spelling"]).await;

    for format in ["compact", "dense"] {
        let generated = generate(&db, format).await;
        let directory = generated.path();
        let files = || ["users.rs", "sessions.rs", "notes.rs"].map(|file| read(directory, file));
        let before = files();
        annotate(&db, directory, "--check").expect(1, &["users.rs:", "users.email lacks"]).await;
        assert_eq!(files(), before);

        annotate(&db, directory, "").expect(0, &["users.email was annotated"]).await;
        let [users, sessions, notes] = &files();
        let next = if format == "dense" { "#[sea_orm::model]" } else { "#[derive(" };
        assert_has(users, &[&format!("\n#[dbcrypt::model]\n{next}")]);
        for (source, name, start, end) in [
            (users, "email", "#[encrypted(searchable)]", ": String"),
            (users, "phone", "#[encrypted(searchable)]", ": Option<i64>"),
            (users, "name", "pub name", ": String"),
            (sessions, "token", "#[encrypted]", ": dbcrypt::Secret<String>"),
            (sessions, "hint", "#[encrypted(absent_if_unreadable)]", ": Option<String>"),
            (notes, "body_text", r#"#[encrypted(label = "old.body")]"#, ": Option<String>"),
            (notes, "r#type", "#[encrypted(searchable, lowercase)]", ": String"),
        ] {
            let field = field(source, name);
            assert!(
                field.starts_with(start) && field.ends_with(end) && !field.contains("ignore"),
                "{name} in {source}"
            );
        }

        let annotated = files();
        annotate(&db, directory, "").expect(0, &["Every entity"]).await;
        annotate(&db, directory, "--check").expect(0, &[]).await;
        assert_eq!(files(), annotated);
    }
    annotate(&db, generate(&db, "expanded").await.path(), "")
        .expect(1, &["expanded entity format is unsupported"])
        .await;
}

async fn a_type_that_encrypt_altered_comes_back(db: TestDb) {
    db.sql("CREATE TABLE staff (id integer PRIMARY KEY, salary bigint NOT NULL, born date, height double precision)").await;
    on(&db, &[&db.key], "encrypt --yes --alter staff.salary staff.born staff.height")
        .expect(0, &[])
        .await;
    let generated = generate(&db, "compact").await;
    annotate(&db, generated.path(), "").expect(0, &[]).await;
    let types = [
        "pub salary: i64,",
        "pub born: Option<Date>,",
        "pub height: Option<f64>,",
        "PartialEq, DeriveEntityModel",
    ];
    assert_has(&read(generated.path(), "staff.rs"), &types);
}

async fn the_default_schema_may_be_spelled_out(db: TestDb) {
    db.sql("CREATE SCHEMA shop; CREATE TABLE shop.cards (id integer PRIMARY KEY, number text)")
        .await;
    on(&db, &[&db.key], "encrypt --yes -s shop cards.number").expect(0, &[]).await;
    let directory = tempfile::tempdir().unwrap();
    let entity = r#"#[derive(DeriveEntityModel)] #[sea_orm(schema_name = "shop", table_name = "cards")]
        struct Model { #[sea_orm(ignore, nullable)] number: Option<String> }"#;
    fs::write(directory.path().join("cards.rs"), entity).unwrap();
    annotate(&db, directory.path(), "--check -s shop").expect(1, &["cards.number lacks"]).await;
    annotate(&db, directory.path(), "-s shop").expect(0, &[]).await;
    assert_has(&read(directory.path(), "cards.rs"), &["#[encrypted] #[sea_orm(nullable)] number"]);
}

const USERS: &str = "\u{feff}// Grüße\r\n/// Users.\r\n#[derive( DeriveEntityModel )]\r\n#[sea_orm(table_name = \"users\")]\r\n\
    pub struct Model { pub id: i32, pub email : String,\r\n\t/// Doc.\r\n\tpub phone: Option<String> }";

async fn with_file(db: &TestDb, name: &str, text: &str) -> tempfile::TempDir {
    with_application(db).await;
    let directory = tempfile::tempdir().unwrap();
    fs::create_dir(directory.path().join("entities")).unwrap();
    fs::write(directory.path().join("entities/users.rs"), USERS).unwrap();
    fs::write(directory.path().join(name), text).unwrap();
    directory
}

async fn only_attributes_are_added(db: TestDb) {
    let directory = with_file(&db, "notes.txt", "not Rust").await;
    annotate(&db, directory.path(), "").expect(0, &["no entity here has sessions.token"]).await;
    let expected = USERS
        .replace("#[derive", "#[dbcrypt::model]\r\n#[derive")
        .replace("pub email", "#[encrypted(searchable)] pub email")
        .replace(
            "pub phone: Option<String>",
            "#[encrypted(searchable)]\r\n\tpub phone: Option<i64>",
        );
    assert_eq!(read(directory.path(), "entities/users.rs"), expected);
}

async fn partial_models_are_named(db: TestDb) {
    let views = r#"
        #[derive(DerivePartialModel)] #[sea_orm(entity = "users::Entity")]
        struct Contact { id: i32, #[sea_orm(from_col = "email")] address: String, phone: users::decrypted::Phone }
        #[dbcrypt::partial] #[derive(DerivePartialModel)] #[sea_orm(entity = "Users")]
        struct Marked { #[encrypted] email: String }
        #[derive(FromQueryResult)] struct Row { email: String }"#;
    let directory = with_file(&db, "views.rs", views).await;
    let words = [
        "views.rs:3: Contact.address would get the ciphertext of users.email",
        "Row.email may get",
    ];
    let output = annotate(&db, directory.path(), "").expect(0, &words).await.all();
    assert!(!output.contains("Marked") && !output.contains("Contact.phone"), "{output}");
    let report = annotate(&db, directory.path(), "--check --json").expect(1, &[]).await.json();
    assert_eq!(
        (&report["missing"], report["partial_models"].as_array().unwrap().len()),
        (&serde_json::json!([]), 1)
    );
}

async fn bad_input_changes_nothing(db: TestDb) {
    let directory = with_file(&db, "zz.rs", "\nstruct Broken { a b }").await;
    annotate(&db, directory.path(), "").expect(1, &["zz.rs: line 2"]).await;
    assert_eq!(read(directory.path(), "entities/users.rs"), USERS);
    annotate(&db, &directory.path().join("absent"), "").expect(1, &["absent"]).await;
    annotate(&db, tempfile::tempdir().unwrap().path(), "--check")
        .expect(1, &["no SeaORM entities"])
        .await;

    fs::remove_file(directory.path().join("zz.rs")).unwrap();
    let hostile = r#"{"rust_type": "[u8; { std::process::abort() }]"}"#;
    db.bind("UPDATE dbcrypt_fields SET declaration = ?", [hostile.into()]).await;
    annotate(&db, directory.path(), "").expect(0, &[]).await;
    assert_has(&read(directory.path(), "entities/users.rs"), &["pub phone: Option<String>"]);
}
