use dbcrypt::{Key, KeyScope};
use dbcrypt_test_support::*;

use crate::{Cli, dbcrypt, list, on, seed};

database_tests!(also(galera, postgres18);
    a_rotation_needs_no_application_code,
    keys_can_come_from_flags_alone,
    a_stray_column_exits_1_with_the_way_out,
    the_life_cycle_of_a_column,
    importing_takes_its_secrets_from_the_environment: sqlite,
    a_terminal_is_asked_first: sqlite where linux,
    a_yes_covers_only_what_was_shown where linux,
    no_password_is_shown: postgres | mysql,
);

#[tokio::test]
async fn commands_that_need_no_database() {
    let generated = async || dbcrypt("keygen").expect(0, &[]).await.stdout;
    let (first, second) = (generated().await, generated().await);
    assert!(first.parse::<Key>().is_ok() && first.lines().count() == 1 && first != second);
    let help = dbcrypt("rotate --help")
        .env("DATABASE_URL", "postgres://u:hunter2@localhost/d")
        .expect(0, &["Examples:"])
        .await;
    assert!(!help.all().contains("hunter2"));
    dbcrypt("completions bash").expect(0, &["_dbcrypt", "send-key"]).await;
    for usage in [
        "",
        "frobnicate",
        "status",
        "status --database-url app.db",
        "encrypt token",
        "retire xyz",
        "verify --jobs 0",
        "rotate --old-key k",
    ] {
        assert_eq!(dbcrypt(usage).expect(2, &[]).await.stdout, "", "{usage}");
    }
}

#[tokio::test]
async fn a_mistyped_path_creates_no_database() {
    let directory = tempfile::tempdir().unwrap();
    for query in ["", "?mode=rwc"] {
        let url = format!("sqlite://{}/typo.sqlite{query}", directory.path().display());
        dbcrypt("status")
            .env("DATABASE_URL", url)
            .expect(1, &["typo.sqlite", "does the file exist"])
            .await;
    }
    assert_eq!(std::fs::read_dir(&directory).unwrap().count(), 0);
}

async fn a_rotation_needs_no_application_code(db: TestDb) {
    seed(&db, 8).await;
    let (new, old) = (&key(), &db.key);
    let cli = |arguments| on(&db, &[new, old], arguments);
    let status = cli("status")
        .expect(0, &[&format!("Key {}: still needed by 14 values", old.checksum())])
        .await;
    assert_has(
        &status.stdout,
        &[
            "CURRENT  OLD  PLAINTEXT  NULL",
            "user_links.oauth_refresh_token        0    6          0     2",
        ],
    );
    cli("rotate").expect(2, &["--yes"]).await;
    cli("rotate --dry-run").expect(0, &["8 to change"]).await;
    on(&db, &[new], "verify").expect(1, &["user_links.oauth_access_token at id=1"]).await;
    db.assert_under("user_links", "oauth_access_token", old).await;

    let rotated = cli("--yes rotate").expect(0, &[]).await;
    assert_has(&rotated.stdout, &["It is now safe to delete the old key"]);
    assert_has(&rotated.stderr, &["rewriting user_links: 8 rows", "verifying user_links"]);
    db.assert_links(8, &[new]).await;
    on(&db, &[new], "verify").expect(0, &["All 14 values decrypt"]).await;
    assert_eq!(
        cli("status --json").expect(0, &[]).await.json()["keys"][1]["verdict"],
        "safe_to_delete"
    );
    let audit = dbcrypt("audit --json")
        .env("DATABASE_URL", &db.url)
        .expect(0, &[old.checksum().as_str()])
        .await;
    assert!(!audit.all().contains(&new.expose_base64()) && !audit.all().contains("access-1"));
}

async fn keys_can_come_from_flags_alone(db: TestDb) {
    seed(&db, 3).await;
    let rotate = |old: &str, new: &str| {
        dbcrypt("rotate --atomic --yes").args([
            "--database-url",
            &db.url,
            "--old-key",
            old,
            "--new-key",
            new,
        ])
    };
    let (old, new) = (db.key.expose_base64(), key());
    rotate(&old, old.trim_end_matches('=')).expect(2, &["same key"]).await;
    assert!(!rotate(&old[..30], &old).expect(2, &["--old-key"]).await.all().contains(&old[..30]));
    rotate(&list(&[&key()]), &list(&[&new])).expect(1, &["still needs key"]).await;
    rotate(&old, &list(&[&new])).expect(0, &["set DBCRYPT_KEYS"]).await;
    db.assert_links(3, &[&new]).await;
}

async fn a_stray_column_exits_1_with_the_way_out(db: TestDb) {
    seed(&db, 2).await;
    db.sql("CREATE TABLE archive (id integer PRIMARY KEY, a text, b text)").await;
    db.sql(
        "INSERT INTO archive SELECT id, oauth_access_token, oauth_refresh_token FROM user_links",
    )
    .await;
    let new = key();
    let cli = |arguments: &str| on(&db, &[&new, &db.key], arguments);
    assert_has(
        &cli("rotate --yes").expect(1, &[]).await.stderr,
        &["archive.a", "archive.b", "register", "--ignore"],
    );
    cli("register archive.a --label user_links.oauth_access_token").expect(0, &[]).await;
    cli("rotate --yes").expect(1, &["archive.b"]).await;
    cli(&format!("retire {}", db.key.checksum())).expect(1, &["archive.b"]).await;
    cli(&format!("retire {} --ignore archive.b", db.key.checksum()))
        .expect(0, &["safe to delete"])
        .await;
    cli("audit").expect(0, &["ignored archive.b"]).await;
    db.assert_under("archive", "a", &new).await;
}

async fn the_life_cycle_of_a_column(db: TestDb) {
    db.sql("CREATE TABLE people (id integer PRIMARY KEY, pin integer, note text NOT NULL); INSERT INTO people VALUES (1, 1234, 'hunter2')").await;
    let cli = |arguments: &str| on(&db, &[&db.key], arguments);
    if db.pick(false, true, true) {
        cli("encrypt people.pin --yes").expect(1, &["ALTER TABLE", "--alter"]).await;
    }
    cli("encrypt people.pin people.note --alter --yes").expect(0, &["people.pin: 1 changed"]).await;
    cli("guard").expect(0, &["people.note is guarded"]).await;
    assert!(db.try_sql("UPDATE people SET note = 'plain'").await.is_err());
    cli("decrypt people.note --yes").expect(0, &[]).await;

    on(&db, &[], "purge --yes").expect(1, &["--all"]).await;
    on(&db, &[&key()], "purge --delete people.pin")
        .expect(2, &["people: 1 row will go", "--yes"])
        .await;
    on(&db, &[], "purge --all --yes").expect(0, &["can start with a new key"]).await;
    assert_eq!(db.rows("SELECT pin, note FROM people").await, ["NULL|hunter2"]);
}

async fn importing_takes_its_secrets_from_the_environment(db: TestDb) {
    let stored = "KXa0XdS2blR423l0s/itXcgR4GDPJYbgkvtA0pAW3brlloDnO23bXR5pF2xRmXsY";
    let plaintext = "Grüße, 世界! Привет 🔐";
    db.sql(&format!("CREATE TABLE hosts (id integer PRIMARY KEY, password text); INSERT INTO hosts VALUES (1, '{stored}')")).await;
    let import = || on(&db, &[&db.key], "encrypt hosts.password --from cloudstack-v1 --yes");
    import().expect(1, &["DBCRYPT_IMPORT_KEY"]).await;
    let import = || import().env("DBCRYPT_IMPORT_KEY", "test-db-secret");
    import().expect(1, &["DBCRYPT_IMPORT_KNOWN_PLAINTEXT"]).await;
    import().env("DBCRYPT_IMPORT_KNOWN_PLAINTEXT", plaintext).expect(0, &["1 changed"]).await;
    on(&db, &[&db.key], "decrypt --yes").expect(0, &[]).await;
    assert_eq!(db.value("SELECT password FROM hosts").await, plaintext);
}

/// util-linux's `script` gives the command a terminal.
async fn a_terminal_is_asked_first(db: TestDb) {
    seed(&db, 300).await;
    let new = key();
    let rotate = || {
        let command =
            format!("stty cols 120; '{}' rotate --rate-limit 600", env!("CARGO_BIN_EXE_dbcrypt"));
        let script = Cli::new("script").args(["-qec", &command, "/dev/null"]).env("TERM", "xterm");
        script.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(&[&new, &db.key]))
    };
    rotate().with_input("n\n").await.check(1, &["[y/N]", "cancelled", ": 525 values to change."]);
    db.assert_under("user_links", "oauth_access_token", &db.key).await;
    // A refusal comes instead of the question, not after it.
    let running = KeyScope::open(db.plain(), db.keys()).await.unwrap();
    assert!(!rotate().with_input("y\n").await.check(1, &["lacks key"]).all().contains("[y/N]"));
    running.close().await;
    rotate().with_input("y\n").await.check(0, &["/300 rows", "/s", " left", "safe to delete"]);
}

async fn a_yes_covers_only_what_was_shown(db: TestDb) {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    seed(&db, 9).await;
    let damage =
        "UPDATE user_links SET oauth_access_token = substr(oauth_access_token, 1, 44) WHERE id";
    db.sql(&format!("{damage} = 1")).await;
    let command = format!("'{}' purge", env!("CARGO_BIN_EXE_dbcrypt"));
    let script = Cli::new("script").args(["-qec", &command, "/dev/null"]);
    let mut child =
        script.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(&[&db.key])).spawn();
    let mut shown = Vec::new();
    while !shown.ends_with(b"[y/N]") {
        shown.push(child.stdout.as_mut().unwrap().read_u8().await.unwrap());
    }
    db.sql(&format!("{damage} IN (2, 3)")).await;
    child.stdin.as_mut().unwrap().write_all(b"y\n").await.unwrap();
    let difference = ["shown: user_links: 1 row to delete", "now: user_links: 3 rows to delete"];
    crate::Output::of(child).await.check(1, &difference);
    assert_eq!(db.count("user_links").await, 9);
}

async fn no_password_is_shown(db: TestDb) {
    let mut url: url::Url = db.url.parse().unwrap();
    url.set_username("nobody_here").and_then(|()| url.set_password(Some("hunter2"))).unwrap();
    for url in [
        url.to_string(),
        url.as_str().replace("hunter2", "hunter2/x#"),
        format!("{url}?sslmode=hunter"),
        format!("x{url}"),
    ] {
        let output = dbcrypt("status")
            .env("DATABASE_URL", &url)
            .env("RUST_LOG", "trace")
            .with_input("")
            .await;
        assert!(output.code > 0 && !output.all().contains("hunter2"), "{}", output.all());
    }
}
