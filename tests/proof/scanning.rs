use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use sea_orm::Database;

use crate::prelude::*;

database_tests!(
    a_stray_copy_blocks_until_registered,
    embedded_values_block_until_ignored,
    another_schema_is_searched: postgres | mysql,
    bytes_are_found_in_history,
    ordinary_text_is_no_finding,
    a_missing_grant_is_not_proven: postgres | mysql,
    row_level_security_is_not_proven: postgres,
);
database_tests!(also(oracle_mysql, postgres13, postgres18);
    base64_is_found_at_every_offset_and_across_lines,
    a_value_in_a_definition_keeps_its_key,
);

crate::entity!(blob, "blobs", { #[encrypted] pub content: Vec<u8> });

fn found(report: &Report) -> Vec<String> {
    assert!(report.retired.is_empty());
    report.findings.iter().map(|finding| format!("{} {}", finding.column, finding.rows)).collect()
}

async fn a_stray_copy_blocks_until_registered(db: TestDb) {
    db.with_links(3).await;
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, token text)").await;
    db.sql("INSERT INTO archive SELECT id, oauth_access_token FROM user_links; INSERT INTO archive VALUES (9, 'plain')").await;
    let new = db.promote().await;
    let report = incomplete(RotateKeys::new("test").run(&db).await);
    assert_eq!(found(&report), ["archive.token 3"]);
    assert_has(
        &report.to_string(),
        &["dbcrypt register archive.token --label", "--ignore archive.token"],
    );

    let register = |label| RegisterColumn::new("test", "archive.token", label);
    assert_fails(
        register("archive.token").run(&db).await,
        &["under the label \"user_links.oauth_access_token\""],
    );
    register("user_links.oauth_access_token").run(&db).await.unwrap();
    assert_eq!(RotateKeys::new("test").run(&db).await.unwrap().retired, [db.key.checksum()]);
    db.sql("UPDATE user_links SET oauth_access_token = (SELECT token FROM archive WHERE archive.id = user_links.id)").await;
    db.assert_links(3, &[&new]).await;
}

async fn embedded_values_block_until_ignored(db: TestDb) {
    db.with_links(2).await;
    db.sql(&format!(
        "CREATE TABLE history (changes {}, line text)",
        db.pick("text", "jsonb", "json")
    ))
    .await;
    let object = db.pick("json_object", "jsonb_build_object", "json_object");
    db.sql(&format!("INSERT INTO history SELECT {object}('old', oauth_access_token), 'was ' || oauth_refresh_token FROM user_links")).await;
    db.promote().await;
    assert_eq!(
        found(&incomplete(RotateKeys::new("test").run(&db).await)),
        ["history.changes 2", "history.line 2"]
    );
    assert_eq!(
        found(&incomplete(RotateKeys::new("test").ignore("history.line").run(&db).await)),
        ["history.changes 2"]
    );
    assert_fails(RotateKeys::new("test").ignore("history").run(&db).await, &["TABLE.COLUMN"]);

    RotateKeys::new("test").ignore("history.*").run(&db).await.unwrap();
    assert_has(&audit(&db, 1).await.unwrap()[0].details.to_string(), &["ignored history.*"]);
}

async fn another_schema_is_searched(db: TestDb) {
    db.with_links(1).await;
    let other = format!("{}_cold", db.name);
    db.afterwards(format!("DROP SCHEMA IF EXISTS {other}"));
    db.sql(&format!("CREATE SCHEMA {other}; CREATE TABLE {other}.copy AS SELECT oauth_access_token AS token FROM user_links")).await;
    db.promote().await;
    assert_eq!(
        found(&incomplete(RotateKeys::new("test").run(&db).await)),
        [format!("{other}.copy.token 1")]
    );
}

async fn bytes_are_found_in_history(db: TestDb) {
    db.create(blob::Entity).await;
    db.init(&[&db.key]).await;
    blob::Model { id: 1, content: vec![0, 255] }.into_active_model().insert(db.db()).await.unwrap();
    db.sql("CREATE TABLE history (raw BYTES, spelled text)").await;
    db.sql(&format!(
        "INSERT INTO history SELECT content, {} FROM blobs",
        db.pick("hex(content)", "to_jsonb(blobs)::text", "to_base64(content)")
    ))
    .await;
    db.promote().await;
    assert_eq!(
        found(&incomplete(RotateKeys::new("test").run(&db).await)),
        ["history.raw 1", "history.spelled 1"]
    );
}

async fn ordinary_text_is_no_finding(db: TestDb) {
    db.with_links(1).await;
    let (stored, checksum) =
        (db.value("SELECT oauth_access_token FROM user_links").await, db.key.checksum());
    db.sql("CREATE TABLE posts (body text)").await;
    for body in [
        "I like dbcrypt-rs".into(),
        format!("see dbcrypt-{checksum}-notes"),
        stored.to_uppercase(),
        stored.to_lowercase(),
    ] {
        db.bind("INSERT INTO posts VALUES (?)", [body.into()]).await;
    }
    assert_eq!(db.rotate().await.1.retired, [checksum]);
}

/// A role that may use the state tables and `user_links`, and nothing else.
pub async fn limited(db: &TestDb) -> (String, DatabaseConnection) {
    let (role, url) = db.role().await;
    for table in [
        "user_links",
        "dbcrypt_keys",
        "dbcrypt_columns",
        "dbcrypt_instances",
        "dbcrypt_audit",
        "dbcrypt_work",
        "dbcrypt_schema",
    ] {
        db.sql(&format!("GRANT SELECT, INSERT, UPDATE, DELETE ON {table} TO {role}")).await;
    }
    (role, Database::connect(url).await.unwrap())
}

async fn a_missing_grant_is_not_proven(db: TestDb) {
    db.with_links(1).await;
    db.sql("CREATE TABLE hidden AS SELECT oauth_access_token FROM user_links").await;
    let (_, limited) = limited(&db).await;
    db.promote().await;
    let report = incomplete(RotateKeys::new("test").run(&limited).await);
    assert_has(&report.to_string(), &[db.pick("", "hidden is not proven", "tables may be hidden")]);
    assert!(report.retired.is_empty());
}

async fn row_level_security_is_not_proven(db: TestDb) {
    db.with_links(4).await;
    let (role, limited) = limited(&db).await;
    db.sql(&format!("ALTER TABLE user_links ENABLE ROW LEVEL SECURITY; CREATE POLICY half ON user_links TO {role} USING (id <= 2)")).await;
    db.promote().await;
    let words = ["user_links is not proven", "row-level security"];
    assert_fails(RotateKeys::new("test").run(&limited).await, &words);
    assert_fails(Verify::new().run(&limited).await, &words);
    assert_fails(RetireKey::new(db.key.checksum()).run(&limited).await, &words);
    assert_eq!(db.count("dbcrypt_keys WHERE retired_at IS NOT NULL").await, 0);
}

async fn base64_is_found_at_every_offset_and_across_lines(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, a text, b BYTES); INSERT INTO t VALUES (1, 'a', 'b')").await;
    db.sql("CREATE TABLE jobs (line text, bytes BYTES)").await;
    EncryptColumns::new("test").column("t.a").column("t.b").run(&db).await.unwrap();
    let text = db.value("SELECT a FROM t").await.into_bytes();
    let binary = hex::decode(
        db.value(db.pick(
            "SELECT hex(b) FROM t",
            "SELECT encode(b, 'hex') FROM t",
            "SELECT hex(b) FROM t",
        ))
        .await,
    );
    // The same with another key must not be found.
    let decoy = crate::by_the_format::seal(&key(), "t.a", "a").into_bytes();
    let (mut random, mut expected) = (Seeded(1), 0);
    for (value, counts) in [(text, 1), (binary.unwrap(), 1), (decoy, 0)] {
        for offset in 0..57 {
            let before: Vec<_> = (0..offset).map(|_| random.below(256) as u8).collect();
            let payload = [&before[..], &value, b"\xff"].concat();
            let encoded =
                [STANDARD.encode(&payload), URL_SAFE_NO_PAD.encode(&payload)][offset % 2].clone();
            let lines: Vec<_> =
                encoded.as_bytes().chunks(76).map(String::from_utf8_lossy).collect();
            let spelled = lines.join(["\n", "\r\n", r"\n", r"\r\n"][random.below(4) as usize]);
            db.bind(
                "INSERT INTO jobs VALUES (?, ?)",
                [spelled.clone().into(), spelled.into_bytes().into()],
            )
            .await;
            expected += counts;
        }
    }
    let report = incomplete(RotateKeys::new("test").keys(ring(&[&key(), &db.key])).run(&db).await);
    assert_eq!(found(&report), [format!("jobs.line {expected}"), format!("jobs.bytes {expected}")]);
}

async fn a_value_in_a_definition_keeps_its_key(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, a text, b BYTES); INSERT INTO t VALUES (1, 'a', 'b')").await;
    EncryptColumns::new("test").column("t.a").column("t.b").run(&db).await.unwrap();
    let text = format!("'{}'", db.value("SELECT a FROM t").await);
    let bytes = db
        .value(db.pick(
            "SELECT quote(b) FROM t",
            "SELECT quote_literal(b) FROM t",
            "SELECT concat('0x', hex(b)) FROM t",
        ))
        .await;
    let rotate = RotateKeys::new("test").keys(ring(&[&key(), &db.key]));
    let table = |columns: String| (format!("CREATE TABLE d ({columns})"), "DROP TABLE d");
    let mut cases = vec![
        table(format!("c varchar(200) DEFAULT {text}")),
        table(format!("c {} DEFAULT {bytes}", db.pick("blob", "bytea", "varbinary(200)"))),
        table(format!("c varchar(200), CONSTRAINT d CHECK (c <> {text})")),
        table(format!(
            "b varchar(200), c varchar(200) GENERATED ALWAYS AS (coalesce(b, {text})) STORED"
        )),
        (format!("CREATE VIEW d AS SELECT {text} AS c"), "DROP VIEW d"),
    ];
    cases.extend(db.pick(
        vec![(
            format!("CREATE TRIGGER d AFTER INSERT ON t BEGIN UPDATE t SET a = {text}; END"),
            "DROP TRIGGER d",
        )],
        vec![
            (format!("CREATE DOMAIN d AS text DEFAULT {text}"), "DROP DOMAIN d"),
            (
                format!("CREATE FUNCTION d() RETURNS text LANGUAGE sql AS $$ SELECT {text} $$"),
                "DROP FUNCTION d",
            ),
            (format!("CREATE POLICY d ON t USING (a <> {text})"), "DROP POLICY d ON t"),
        ],
        vec![
            (
                format!("CREATE TRIGGER d BEFORE INSERT ON t FOR EACH ROW SET NEW.a = {text}"),
                "DROP TRIGGER d",
            ),
            (format!("CREATE PROCEDURE d() SELECT {text}"), "DROP PROCEDURE d"),
        ],
    ));
    for (create, drop) in &cases {
        db.sql(create).await;
        let report = incomplete(rotate.clone().dry_run().run(&db).await);
        assert!(
            report.obstacles.iter().any(|own| own.code == "in_definition"),
            "{create}: {report}"
        );
        db.sql(drop).await;
    }
    db.sql(&cases[0].0).await;
    refusal(rotate.clone().atomic().run(&db).await, "in_definition");
    db.sql(cases[0].1).await;
    assert_eq!(rotate.run(&db).await.unwrap().safe_to_delete, [db.key.checksum()]);
}
