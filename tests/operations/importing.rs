use std::collections::BTreeMap;
use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dbcrypt::migration::import::*;

use crate::prelude::*;

database_tests!(
    every_vector_imports,
    a_value_that_fails_is_left_alone,
    an_unauthenticated_key_is_proven_first,
    coders_plaintext_rows_are_encrypted,
    a_plain_encrypt_asks_about_every_format,
    tokens_are_not_taken_for_ciphertext,
    a_wrapped_column_is_finished,
    a_result_that_is_not_text_is_refused,
    a_secret_that_looks_like_the_format_is_imported_once,
);

const FILES: [&str; 11] = [
    "cloudstack-v1-jasypt",
    "cloudstack-v2",
    "coder",
    "coder-prefixed",
    "django-fernet-fields",
    "fernet",
    "lockbox",
    "project-w",
    "rails",
    "spotter",
    "spotter-legacy",
];

fn vectors(file: &str) -> Vec<Json> {
    let text = std::fs::read_to_string(format!(
        "{}/tests/fixtures/foreign/{file}.json",
        env!("CARGO_MANIFEST_DIR")
    ))
    .unwrap();
    serde_json::from_str::<Json>(&text).unwrap()["vectors"].as_array().unwrap().clone()
}

fn text<'a>(vector: &'a Json, field: &str) -> &'a str {
    vector[field].as_str().unwrap_or_default()
}

fn importer(file: &str, vector: &Json, column: &str) -> EncryptColumns {
    let (encrypt, key, password) = (
        EncryptColumns::new("test").column(column).catalog_only(),
        text(vector, "key"),
        text(vector, "password"),
    );
    match file {
        "cloudstack-v1-jasypt" => encrypt.from_format(CloudStackV1::new(password).unwrap()),
        "cloudstack-v2" => encrypt.from_format(CloudStackV2::new(password).unwrap()),
        "coder" => encrypt.from_format(Coder::new(key).unwrap()),
        "coder-prefixed" => encrypt.from_format(CoderPrefixed::new(key).unwrap()),
        "django-fernet-fields" => encrypt.from_format(Fernet::django(password).unwrap()),
        "fernet" => encrypt.from_format(Fernet::new(key).unwrap()),
        "project-w" => encrypt.from_format(ProjectW::new(key, "nonce").unwrap()),
        "rails" => encrypt.from_format(Rails::new(password, text(vector, "salt")).unwrap()),
        "lockbox" => {
            let lockbox = Lockbox::new(text(vector, "master_key")).unwrap();
            encrypt.from_format(match text(&vector["options"], "type") {
                "integer" => lockbox.value_type(LockboxType::Integer),
                "float" => lockbox.value_type(LockboxType::Float),
                "boolean" => lockbox.value_type(LockboxType::Boolean),
                _ if vector["options"]["padding"] == true => lockbox.padded(),
                _ => lockbox,
            })
        }
        _ => encrypt.from_format(Spotter::new(key).unwrap()),
    }
}

/// The vector's plaintext as dbcrypt spells it.
fn expected(vector: &Json) -> Option<Vec<u8>> {
    Some(match (text(&vector["options"], "type"), text(vector, "name")) {
        ("integer" | "float", _) => text(vector, "ruby_value").into(),
        ("boolean", _) => "1".into(),
        (_, "latin1-encoding-header") => "café".into(),
        _ => hex::decode(vector["plaintext_hex"].as_str()?).unwrap(),
    })
}

/// Puts vectors into a new table, and returns the column. It is binary where text would not do.
async fn fill(db: &TestDb, vectors: &[Json]) -> String {
    let (table, column) = (
        vectors[0]["table"].as_str().unwrap_or("foreign_data"),
        vectors[0]["column"].as_str().unwrap_or("value"),
    );
    let is_text = |vector: &Json| {
        vector["stored_hex"].is_null()
            && expected(vector).is_none_or(|bytes| str::from_utf8(&bytes).is_ok())
    };
    let is_text = vectors.iter().all(is_text);
    db.sql(&format!("DROP TABLE IF EXISTS {table}")).await;
    db.sql(&format!(
        "CREATE TABLE {table} (id integer PRIMARY KEY, {column} {}, value_key_id text, nonce text)",
        if is_text { "text" } else { "BYTES" }
    ))
    .await;
    for (id, vector) in (1..).zip(vectors) {
        let bytes = vector["stored_hex"]
            .as_str()
            .map(|hex| hex::decode(hex).unwrap())
            .or(vector["stored"].as_str().map(Into::into));
        // A comment keeps PostgreSQL from reusing a statement prepared for the other type.
        let stored: Value = if is_text { vector["stored"].as_str().into() } else { bytes.into() };
        let values = [
            Value::Int(Some(id)),
            stored,
            text(vector, "key_id").into(),
            text(vector, "nonce").into(),
        ];
        db.bind(&format!("INSERT INTO {table} VALUES (?, ?, ?, ?) /* {is_text} */"), values).await;
    }
    format!("{table}.{column}")
}

async fn assert_holds(db: &TestDb, column: &str, vectors: &[Json]) {
    DecryptColumns::new("test").column(column).catalog_only().run(db).await.unwrap();
    let (table, column) = column.split_once('.').unwrap();
    let shown =
        |bytes| String::from_utf8(bytes).unwrap_or_else(|error| hex::encode(error.as_bytes()));
    let expected: Vec<_> =
        vectors.iter().map(|vector| expected(vector).map_or("NULL".into(), shown)).collect();
    assert_eq!(db.rows(&format!("SELECT {column} FROM {table} ORDER BY id")).await, expected);
}

/// Vectors that one import can take together.
fn groups(file: &str) -> Vec<Vec<Json>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for vector in vectors(file) {
        let settings = ["key", "password", "salt", "master_key", "column", "options"]
            .map(|field| vector[field].to_string());
        groups.entry(settings).or_default().push(vector);
    }
    groups.into_values().collect()
}

fn longest(vectors: &[Json]) -> Vec<u8> {
    vectors.iter().filter_map(expected).max_by_key(Vec::len).unwrap_or_default()
}

async fn every_vector_imports(db: TestDb) {
    for file in FILES {
        for vectors in groups(file) {
            let column = fill(&db, &vectors).await;
            let import = importer(file, &vectors[0], &column).known_plaintext(longest(&vectors));
            let report = import.run(&db).await.unwrap_or_else(|error| panic!("{file}: {error}"));
            let values = vectors.iter().filter_map(expected).count() as u64;
            assert_eq!((report.changed(), report.verified()), (values, values), "{file}");
            assert_eq!(import.run(&db).await.unwrap().changed(), 0, "{file}");
            assert_holds(&db, &column, &vectors).await;
        }
    }
}

async fn a_value_that_fails_is_left_alone(db: TestDb) {
    // The second group is under another key.
    let groups = groups("spotter");
    let column = fill(&db, &groups.concat()).await;
    db.sql("INSERT INTO foreign_data (id, value) VALUES (90, 'hunter2')").await;
    let others = format!(
        "SELECT value FROM foreign_data WHERE id > {} AND length(value) > 0 ORDER BY id",
        groups[0].len()
    );
    let before = db.rows(&others).await;
    let report = incomplete(importer("spotter", &groups[0][0], &column).run(&db).await);
    assert_eq!(
        (report.failed(), report.faults[0].cause),
        (before.len() as u64, FaultCause::Foreign)
    );
    assert_eq!(db.rows(&others).await, before);
    assert!(!format!("{report:?}").contains("hunter2"));
}

async fn an_unauthenticated_key_is_proven_first(db: TestDb) {
    let vectors = groups("project-w").remove(0);
    let column = fill(&db, &vectors).await;
    let before = db.rows("SELECT * FROM foreign_data ORDER BY id").await;
    let (right, wrong) = (
        importer("project-w", &vectors[0], &column),
        importer("project-w", &serde_json::json!({ "key": "ab".repeat(32) }), &column),
    );
    assert_fails(right.run(&db).await, &["DBCRYPT_IMPORT_KNOWN_PLAINTEXT"]);
    assert_fails(right.clone().known_plaintext("").run(&db).await, &["at least 4 bytes"]);
    assert_fails(wrong.known_plaintext(longest(&vectors)).run(&db).await, &["not proven"]);
    assert_eq!(db.rows("SELECT * FROM foreign_data ORDER BY id").await, before);

    // However far an interrupted import got, the proof is still there.
    let right = right.known_plaintext(longest(&vectors)).batch_size(1).jobs(1);
    let stop = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let (flag, rows) = (stop.clone(), vectors.len() as u64);
    let interrupted = right.clone().stop_when(stop).on_progress(move |progress| {
        flag.fetch_or(
            progress.phase == Phase::Rewriting && progress.done == rows,
            std::sync::atomic::Ordering::Relaxed,
        );
    });
    assert_fails(interrupted.run(&db).await, &["interrupted"]);
    assert_eq!(right.run(&db).await.unwrap().changed(), 1);
    assert_holds(&db, &column, &vectors).await;
}

async fn coders_plaintext_rows_are_encrypted(db: TestDb) {
    let key = vectors("coder")[0]["key"].clone();
    let plain = [
        serde_json::json!({ "key": key, "stored": "plain", "plaintext_hex": hex::encode("plain") }),
    ];
    for file in ["coder", "coder-prefixed"] {
        let column = fill(&db, &plain).await;
        importer(file, &plain[0], &column).run(&db).await.unwrap();
        db.assert_under("foreign_data", "value", &db.key).await;
        assert_holds(&db, &column, &plain).await;
    }
}

#[test]
fn decompression_is_bounded() {
    use aes_gcm::aead::{Aead, KeyInit};

    let vector = &vectors("rails")[0];
    let cipher =
        aes_gcm::Aes256Gcm::new_from_slice(&hex::decode(text(vector, "derived_key_hex")).unwrap())
            .unwrap();
    let rails = Rails::new(text(vector, "password"), text(vector, "salt")).unwrap();
    let opens = |length: usize| {
        let mut deflated = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        deflated.write_all(&vec![0; length]).unwrap();
        let sealed = cipher.encrypt(&[0; 12].into(), &deflated.finish().unwrap()[..]).unwrap();
        let [payload, tag, iv] =
            [&sealed[..sealed.len() - 16], &sealed[sealed.len() - 16..], &[0; 12]]
                .map(|part| STANDARD.encode(part));
        let message = serde_json::json!({ "p": payload, "h": { "iv": iv, "at": tag, "c": true } })
            .to_string();
        matches!(rails.open(&Source::new("t", "c", message.as_bytes())), Opened::Decrypted(_))
    };
    assert!(opens(1000) && !opens(dbcrypt::MAX_VALUE_BYTES + 1));
}

#[test]
fn a_bad_import_key_is_not_echoed() {
    let errors = [
        Coder::new("hunter2").err(),
        Spotter::new("hunter2").err(),
        Fernet::new("hunter2").err(),
        Lockbox::new("hunter2").err(),
    ];
    for error in errors.map(|error| error.unwrap().to_string()) {
        assert!(error.contains("import key") && !error.contains("hunter2"));
    }
}

/// Each file's largest group.
fn one_group(file: &str) -> Vec<Json> {
    groups(file).into_iter().max_by_key(Vec::len).unwrap()
}

/// The name that a refusal gives for `--allow`.
fn allowed_by(error: &migration::Error) -> String {
    error.to_string().rsplit("--allow ").next().unwrap().trim_end_matches('`').into()
}

async fn a_plain_encrypt_asks_about_every_format(db: TestDb) {
    for file in FILES {
        let column = fill(&db, &one_group(file)).await;
        assert_fails(
            EncryptColumns::new("test").column(&column).run(&db).await,
            &["another tool", "--from", "--allow"],
        );
    }
    assert!(!db.has_table("dbcrypt_keys").await);
}

async fn tokens_are_not_taken_for_ciphertext(db: TestDb) {
    let random = || key().expose_base64();
    let kinds = [
        [random(), random(), random()],
        ["deadbeef".repeat(4), "0123abcd".repeat(8), "ff".repeat(20)],
        ["gAAAAA is my password".into(), r#"{"p": 1}"#.into(), "enc:v1:".into()],
        [
            STANDARD.encode("plain text, spelled in base64"),
            STANDARD.encode("and a little more of it, for good measure"),
            "x".into(),
        ],
    ];
    for tokens in kinds {
        crate::operations::adopting::notes(&db, &tokens.each_ref().map(String::as_str)).await;
        assert_eq!(
            EncryptColumns::new("test").column("notes.body").run(&db).await.unwrap().changed(),
            3
        );
        db.sql("DROP TABLE notes").await;
    }
}

async fn a_wrapped_column_is_finished(db: TestDb) {
    for file in FILES {
        let vectors = one_group(file);
        let column = fill(&db, &vectors).await;
        let plain = EncryptColumns::new("test").column(&column).catalog_only();
        let name = allowed_by(&plain.run(&db).await.unwrap_err());
        // Coder's prefixed values have our header, and are left alone.
        let _ = plain.allow(name).run(&db).await;
        let import = importer(file, &vectors[0], &column).known_plaintext(longest(&vectors));
        if file == "project-w" {
            assert_fails(import.run(&db).await, &["cannot tell which values", "dbcrypt decrypt"]);
            DecryptColumns::new("test").column(&column).catalog_only().run(&db).await.unwrap();
        }
        import.run(&db).await.unwrap_or_else(|error| panic!("{file}: {error}"));
        assert_eq!(import.run(&db).await.unwrap().changed(), 0, "{file}");
        assert_holds(&db, &column, &vectors).await;
    }
}

async fn a_result_that_is_not_text_is_refused(db: TestDb) {
    let needs_a_flag = |vectors: &Vec<Json>| {
        vectors[0]["options"]["padding"] == true
            || text(&vectors[0]["options"], "type") == "integer"
    };
    let groups: Vec<_> = groups("lockbox").into_iter().filter(needs_a_flag).collect();
    assert_eq!(groups.len(), 2);
    for vectors in groups {
        let column = fill(&db, &vectors).await;
        let bare = EncryptColumns::new("test")
            .column(&column)
            .from_format(Lockbox::new(text(&vectors[0], "master_key")).unwrap());
        assert_fails(bare.run(&db).await, &["not text", "--lockbox-padding", "--lockbox-type"]);
    }
    assert!(!db.has_table("dbcrypt_keys").await);
}

/// The secret is itself a Fernet token, of another service.
async fn a_secret_that_looks_like_the_format_is_imported_once(db: TestDb) {
    let [key, stored, secret] = [
        "6tgg4IMKO4bPWS6vZjZusRHQ7sU1VTK5eTL6gsNspyY=",
        "gAAAAABrLhngeST1XdzmKo8__A9hGRJa7eugHNwR_yItvW42LBiAiS0jz57mP3o41jgPYAmfP6wLNRsU2CEGQJU1ZuThEsjK8Myu5Fh3Z1mCRqc0J0WAkGkHhBIRWBgiqfQz3tExfkw8ccrvpXJpiaB2Rwx3FckRwCbiD7jaHOFWb8-yZnVshDiMlXghWYNIWxlWP-TS9mpmJQCwQXWbqs1IXRYQ6jB0Qg==",
        "gAAAAABrLhngH_QTXAjyCN_a1SYpDGjnbm2d6tjcFtQZeRi0NCL_AV9frNdClIthh_Bs8lLedO4Z8p6qCVoiKtkJMWLMKUAiTg==",
    ];
    crate::operations::adopting::notes(&db, &[stored]).await;
    let import =
        EncryptColumns::new("test").column("notes.body").from_format(Fernet::new(key).unwrap());
    assert_eq!(import.run(&db).await.unwrap().changed(), 1);
    // A later run cannot tell it from a wrapped value whose key is wrong, so it asks.
    assert_eq!(incomplete(import.run(&db).await).faults[0].cause, FaultCause::Lookalike);
    assert_eq!(import.allow("lookalikes").run(&db).await.unwrap().changed(), 0);
    let now = db.value("SELECT body FROM notes").await;
    assert_eq!(crate::by_the_format::open(&db.key, "notes.body", &now).unwrap(), secret);
}
