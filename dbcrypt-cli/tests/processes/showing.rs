//! `dbcrypt show`.

use dbcrypt_test_support::entities::{link, user};
use dbcrypt_test_support::*;
use sea_orm::{ActiveModelTrait, Set};
use serde_json::{Value, json};

use crate::{Cli, Output, list, on, rooted, seed};

database_tests!(
    also(oracle_mysql);
    rows_are_found_by_plain_and_encrypted_columns,
    plain_columns_of_any_type_filter_and_print,
    each_use_is_audited_without_a_value,
    what_cannot_be_read_is_said,
    owners_are_checked_and_erasure_holds,
    a_table_streams_in_bounded_memory where linux,
    no_value_can_steer_the_terminal: sqlite,
    mistakes_are_named: sqlite,
    an_edited_catalog_is_refused: sqlite,
    inheriting_tables_and_managed_keys_work: postgres,
    a_role_that_cannot_audit_sees_nothing: postgres | mysql,
);

fn lines(output: &Output) -> Vec<Value> {
    output.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

async fn show(db: &TestDb, arguments: &str) -> Vec<Value> {
    lines(&on(db, &[&db.key], &format!("show {arguments} --json")).expect(0, &[]).await)
}

async fn add_user(db: &TestDb, email: &str, phone: Option<i64>) {
    user::ActiveModel { phone: Set(phone), ..user::new(email) }.insert(db.db()).await.unwrap();
}

async fn rows_are_found_by_plain_and_encrypted_columns(db: TestDb) {
    db.create(user::Entity).await;
    db.with_links(5).await;
    add_user(&db, "ada@example.com", Some(7)).await;
    add_user(&db, "a=b@example.com", None).await;
    let ada = json!({ "id": 1, "name": "someone", "email": "ada@example.com", "phone": 7 });
    for filter in ["id=1", "email=ada@example.com", "phone=007 --where name=someone"] {
        assert_eq!(show(&db, &format!("users --where {filter}")).await, std::slice::from_ref(&ada));
    }
    assert_eq!(
        show(&db, "users --where email=a=b@example.com --columns phone,id").await,
        [json!({ "phone": null, "id": 2 })]
    );
    assert!(show(&db, "users --where email=ADA@example.com").await.is_empty());
    assert_eq!(
        show(&db, "user_links --where oauth_refresh_token=refresh-3").await,
        [json!(link::sample(3))]
    );
    let table = on(&db, &[&db.key], "show users --all --columns email,phone").expect(0, &[]).await;
    assert_eq!(table.stdout, "email            phone\nada@example.com  7\na=b@example.com  NULL\n");

    // In the middle of a rotation it finds the rows of both keys. Without one, it says that rows may be missing.
    let new = db.promote().await;
    add_user(&db, "bo@example.com", Some(7)).await;
    let by_phone = "show users --where phone=7 --columns id --json";
    assert_eq!(
        lines(&on(&db, &[&new, &db.key], by_phone).expect(0, &[]).await),
        [json!({ "id": 1 }), json!({ "id": 3 })]
    );
    let lacking = lines(
        &on(&db, &[&new], by_phone).expect(1, &["1 value of users.phone could not be read"]).await,
    );
    assert_eq!(
        (&lacking[0], &lacking[1]["error"]["code"]),
        (&json!({ "id": 3 }), &json!("incomplete"))
    );
}

async fn plain_columns_of_any_type_filter_and_print(db: TestDb) {
    let uuid = "0e1a2b3c-0000-4000-8000-00000000002a";
    let (uuid_type, stored) = match db.pick(false, true, false) {
        true => ("uuid", format!("'{uuid}'")),
        false => (db.pick("uuid_text", "", "binary(16)"), format!("x'{}'", uuid.replace('-', ""))),
    };
    db.sql(&format!(
        "CREATE TABLE t (id {uuid_type} PRIMARY KEY, n integer, paid boolean, day date, price decimal(6, 2), raw BYTES, secret text);
        INSERT INTO t VALUES ({stored}, 7, true, '2024-02-29', 1.25, {}, 's')",
        db.pick("x'00ff'", r"'\x00ff'", "x'00ff'")
    ))
    .await;
    on(&db, &[&db.key], "encrypt t.secret --yes").expect(0, &[]).await;
    let row = json!({ "id": uuid, "n": 7, "paid": true, "day": "2024-02-29", "price": 1.25, "raw": r"\x00ff", "secret": "s" });
    for filter in [
        &format!("id={}", uuid.to_uppercase()),
        "n=7",
        "paid=true",
        "day=2024-02-29",
        "price=1.25",
        r"raw=\x00ff",
    ] {
        assert_eq!(
            show(&db, &format!("t --where {filter}")).await,
            std::slice::from_ref(&row),
            "{filter}"
        );
    }
    let output = on(&db, &[&db.key], "show t --where n=7abc").with_input("").await;
    assert!(output.stdout.is_empty() && !output.all().contains("7abc"), "{}", output.all());
}

async fn each_use_is_audited_without_a_value(db: TestDb) {
    db.create(user::Entity).await;
    db.init(&[&db.key]).await;
    add_user(&db, "ada@example.com", Some(5_550_100_123)).await;
    let output = on(&db, &[&db.key], "show users --where email=ada@example.com --columns phone");
    let output = output.env("RUST_LOG", "trace").expect(0, &["5550100123"]).await;
    let entries = db
        .rows("SELECT outcome, details FROM dbcrypt_audit WHERE operation = 'show' ORDER BY id")
        .await;
    assert_has(
        &entries[0],
        &["started|", r#""table":"users""#, r#""where":["email"]"#, r#""columns":["phone"]"#],
    );
    assert_has(&entries[1], &["done|", r#""rows":1"#]);
    let recorded = entries.concat() + &output.stderr;
    assert!(!recorded.contains("ada@") && !recorded.contains("5550100123"), "{recorded}");
}

async fn what_cannot_be_read_is_said(db: TestDb) {
    seed(&db, 3).await;
    db.sql("UPDATE user_links SET oauth_access_token = oauth_refresh_token WHERE id = 2").await;
    let parts = [
        "<unreadable>",
        "refresh-2",
        "access-3",
        "1 value of user_links.oauth_access_token could not be read: it was altered",
    ];
    on(&db, &[&db.key], "show user_links --all").expect(1, &parts).await;
    let output = on(&db, &[&db.key], "show user_links --where id=2 --json").expect(1, &[]).await;
    assert!(lines(&output)[0]["oauth_access_token"]["unreadable"].is_string());
}

async fn owners_are_checked_and_erasure_holds(db: TestDb) {
    let store = db.sibling().await;
    let run =
        |arguments: &str| on(&db, &[&db.key], arguments).env("DBCRYPT_ERASURE_URL", &store.url);
    db.sql("CREATE TABLE visits (id integer PRIMARY KEY, patient integer, note text); INSERT INTO visits VALUES (1, 1, 'flu'), (2, 2, 'gout'), (3, 3, 'mumps')").await;
    run("encrypt visits.note --bound-to patient --erasable patient --pad 16 --yes")
        .expect(0, &[])
        .await;
    run("erase patient 2 --yes").expect(0, &[]).await;
    db.sql("UPDATE visits SET patient = 1 WHERE id = 3").await;
    let output =
        run("show visits --all --columns note").expect(1, &["belongs to another owner"]).await;
    assert_eq!(output.stdout, "note\nflu\n<erased>\n<unreadable>\n");
    on(&db, &[&db.key], "show visits --all").expect(1, &["DBCRYPT_ERASURE_URL"]).await;
}

async fn a_table_streams_in_bounded_memory(db: TestDb) {
    db.sql(&format!(
        "CREATE TABLE notes (id integer PRIMARY KEY, text {})",
        db.pick("text", "text", "mediumtext")
    ))
    .await;
    db.bind("INSERT INTO notes VALUES (1, 'short'), (2, ?)", ["a".repeat(1 << 20).into()]).await;
    on(&db, &[&db.key], "encrypt notes.text --yes").expect(0, &[]).await;
    // Many short values come first, so that the pages have grown when the long ones begin.
    for doubling in 0..13 {
        db.sql(&format!(
            "INSERT INTO notes SELECT id - {}, text FROM notes WHERE id <= 1",
            1 << doubling
        ))
        .await;
    }
    for doubling in 0..7 {
        db.sql(&format!(
            "INSERT INTO notes SELECT id + {}, text FROM notes WHERE id >= 2",
            1 << doubling
        ))
        .await;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    let shell = |pipe: &str| {
        let command =
            format!("exec '{}' show notes --all --json {pipe}", env!("CARGO_BIN_EXE_dbcrypt"));
        Cli::new("bash")
            .args(["-o", "pipefail", "-c", &command])
            .env("DATABASE_URL", &db.url)
            .env("DBCRYPT_KEYS", list(&[&db.key]))
    };
    let mut child = shell(&format!("> {}", file.path().display())).spawn();
    let peak_kib = peak_memory_kib(&mut child).await;
    Output::of(child).await.check(0, &[]);
    let printed = std::fs::read_to_string(file.path()).unwrap();
    let ids = printed.lines().map(|line| line[6..line.find(',').unwrap()].parse::<i32>().unwrap());
    assert!(ids.eq(-8190..=129) && printed.len() > 128 << 20);
    assert!((1..100 << 10).contains(&peak_kib), "the peak was {peak_kib} KiB");
    assert_eq!(
        shell("| head -1").expect(0, &[]).await.all(),
        "{\"id\":-8190,\"text\":\"short\"}\n"
    );
}

async fn no_value_can_steer_the_terminal(db: TestDb) {
    let hostile = "a\u{1b}[2J\n\u{9b}\u{202e}\"b";
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, plain text, secret text)").await;
    db.bind("INSERT INTO t VALUES (1, ?, ?)", [hostile.into(), hostile.into()]).await;
    on(&db, &[&db.key], "encrypt t.secret --yes").expect(0, &[]).await;
    let table =
        on(&db, &[&db.key], "show t --all").expect(0, &[r"a\u{1b}[2J\u{a}\u{9b}\u{202e}"]).await;
    let json = on(&db, &[&db.key], "show t --all --json").expect(0, &[]).await;
    assert_eq!(lines(&json), [json!({ "id": 1, "plain": hostile, "secret": hostile })]);
    assert!((table.stdout + &json.stdout).chars().all(|c| c == '\n' || (' '..='~').contains(&c)));
}

async fn mistakes_are_named(db: TestDb) {
    db.create(user::Entity).await;
    seed(&db, 1).await;
    db.sql("CREATE TABLE plain (id integer PRIMARY KEY)").await;
    for (arguments, code, message) in [
        ("users", 2, "--where"),
        ("users --where hunter2", 2, "a column, `=` and a value"),
        ("users --all --where id=1", 2, "cannot be used with"),
        ("usres --all", 1, "did you mean users"),
        ("users --where emial=hunter2", 1, "did you mean users.email"),
        ("users --where phone=hunter2", 1, "the value is not an integer"),
        ("users --all --columns id,id", 1, "named twice"),
        ("plain --all", 1, "has no encrypted column"),
        ("users --where id=1", 0, "No row matches"),
    ] {
        let output =
            on(&db, &[&db.key], &format!("show {arguments}")).expect(code, &[message]).await;
        assert!(output.stdout.is_empty() && !output.stderr.contains("hunter2"), "{}", output.all());
    }
}

/// Someone who can write to the database wants a colleague to read out another column.
async fn an_edited_catalog_is_refused(db: TestDb) {
    seed(&db, 1).await;
    db.sql("UPDATE user_links SET oauth_refresh_token = oauth_access_token;
        UPDATE dbcrypt_columns SET label = 'user_links.oauth_access_token' WHERE column_name = 'oauth_refresh_token'").await;
    let output = on(&db, &[&db.key], "show user_links --all --columns oauth_refresh_token");
    assert!(output.expect(1, &["Someone may have edited"]).await.stdout.is_empty());
}

async fn inheriting_tables_and_managed_keys_work(db: TestDb) {
    db.sql("CREATE TABLE a (id integer PRIMARY KEY, secret text); CREATE TABLE b (more integer) INHERITS (a);
        INSERT INTO a VALUES (1, 'x'); INSERT INTO b VALUES (1, 'y', 2)").await;
    let root = key();
    rooted(&db, &root, "encrypt a.secret --yes").expect(0, &[]).await;
    assert_eq!(
        rooted(&db, &root, "show a --where id=1").expect(0, &[]).await.stdout,
        "id  secret\n1   x\n1   y\n"
    );
    assert_eq!(
        rooted(&db, &root, "show b --all").expect(0, &[]).await.stdout,
        "id  secret  more\n1   y       2\n"
    );
}

async fn a_role_that_cannot_audit_sees_nothing(db: TestDb) {
    seed(&db, 1).await;
    let (role, url) = db.role().await;
    let all = db.pick("", "ALL TABLES IN SCHEMA public", "*");
    db.sql(&format!("GRANT SELECT ON {all} TO {role}")).await;
    let output = on(&db, &[&db.key], "show user_links --all").env("DATABASE_URL", url);
    assert!(output.expect(1, &["denied"]).await.stdout.is_empty());
}
