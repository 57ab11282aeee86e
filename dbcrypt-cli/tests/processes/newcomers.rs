//! What the command does about the slips of a first day.

use std::fs;

use dbcrypt::Key;
use dbcrypt_test_support::*;

use crate::{dbcrypt, list, on, seed};

database_tests!(also(galera, postgres18);
    dotenv_is_read_and_the_environment_wins: sqlite,
    a_wrong_name_gets_a_suggestion,
    like_failures_are_one_line: sqlite,
    a_connection_error_names_its_cause,
);

async fn dotenv_is_read_and_the_environment_wins(db: TestDb) {
    seed(&db, 1).await;
    let (right, wrong) = (list(&[&db.key]), list(&[&key()]));
    let verify = |text: String| {
        fs::write(format!("{}/.env", db.name), text).unwrap();
        dbcrypt("verify").within(&db.name)
    };
    let whole =
        format!("\u{feff}DATABASE_URL={}\r\nsecret words\nexport DBCRYPT_KEYS='{right}'\n", db.url);
    let output = verify(whole)
        .expect(0, &["Read DATABASE_URL, DBCRYPT_KEYS from ./.env", "line 2 of"])
        .await;
    assert!(!output.all().contains("secret words"));
    let quoting = format!("KEY={right}\nDBCRYPT_KEYS_COMMAND='printf \"%s\\n\" \"$KEY\"'");
    verify(quoting).args(["-u", &db.url]).expect(0, &[]).await;

    let text = format!("# clés\rNAME=Zoë\rDBCRYPT_KEYS={right}\r");
    let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1: Vec<u8> = text.chars().map(|letter| letter as u8).collect();
    for (file, remark) in [(utf16, "Read DBCRYPT_KEYS"), (latin1, "NAME in ./.env is not UTF-8")] {
        fs::write(format!("{}/.env", db.name), file).unwrap();
        dbcrypt("verify -u").args([&db.url]).within(&db.name).expect(0, &[remark]).await;
    }

    let overridden = format!("DATABASE_URL=sqlite://none\nDBCRYPT_KEYS={wrong}");
    let output = verify(overridden)
        .env("DATABASE_URL", &db.url)
        .env("DBCRYPT_KEYS_COMMAND", format!("echo {right}"));
    assert!(!output.expect(0, &[]).await.all().contains(".env"));
    let split = verify(format!("DBCRYPT_KEYS={wrong},\n{right}\n")).args(["-u", &db.url]);
    assert!(!split.expect(1, &["line 2 looks like a key"]).await.all().contains(&right));
}

#[tokio::test]
async fn keygen_names_its_key() {
    let output = dbcrypt("keygen").expect(0, &[]).await;
    assert_has(&output.stderr, &[output.stdout.parse::<Key>().unwrap().checksum().as_str()]);
}

#[tokio::test]
async fn a_misplaced_secret_is_never_echoed() {
    let places = [
        "@",
        "status @",
        "status --@",
        "status --check=@",
        "encrypt @",
        "encrypt a.b --from @",
        "verify --jobs @",
        "rotate --keep-for @",
        "retire @",
        "send-key @",
        "schedule run --feature @",
        "completions @",
    ];
    let free_text = ["status --allow @", "status -s @", "reseal @", "annotate @"];
    let (key, url) = (list(&[&key()]), "postgres://app:hunter2@db.invalid/app");
    for (secret, more) in [(key.as_str(), &free_text[..]), (url, &free_text), ("hunter2", &[])] {
        for place in places.iter().chain(more) {
            let output =
                dbcrypt(&format!("--json {}", place.replace('@', secret))).expect(2, &[]).await;
            assert!(
                !output.all().contains("hunter2") && !output.all().contains(&key[..20]),
                "{}",
                output.all()
            );
            assert_eq!(output.json()["error"]["code"], "usage");
        }
    }
    dbcrypt("rotat").expect(2, &["similar", "rotate"]).await;
    dbcrypt("rotate --dryrun").expect(2, &["--dryrun", "--dry-run"]).await;
}

async fn a_wrong_name_gets_a_suggestion(db: TestDb) {
    db.sql("CREATE TABLE people (id integer PRIMARY KEY, token text); INSERT INTO people VALUES (1, 'x')").await;
    let encrypt = |name| on(&db, &[&db.key], &format!("encrypt {name} --yes"));
    for name in ["peopel.token", "people.tokens"] {
        encrypt(name).expect(1, &["did you mean people.token?"]).await;
    }
    assert!(
        !encrypt("people.secret").expect(1, &["no column"]).await.all().contains("did you mean")
    );
    encrypt("people.token").expect(0, &["people: 1 row\n", "plaintext still lingers"]).await;
}

async fn like_failures_are_one_line(db: TestDb) {
    seed(&db, 40).await;
    let output = on(&db, &[&key()], "verify")
        .expect(1, &["40 times", "30 times", "id=1; id=2", "and 35 more"])
        .await;
    assert_eq!(output.stdout.matches("left as").count(), 2);
}

async fn a_connection_error_names_its_cause(db: TestDb) {
    let status = |url: &str| dbcrypt("status -u").args([url]);
    if db.pick(true, false, false) {
        fs::write(format!("{}/notes", db.name), "these are only some notes, and no database")
            .unwrap();
        status(&format!("sqlite://{}/notes", db.name)).expect(1, &["is not a database"]).await;
        status(&format!("sqlite://{}", db.name)).expect(1, &["is a directory"]).await;
        status(&format!("sqlite://{}/notes?mod=ro", db.name))
            .expect(2, &["parameter \"mod\""])
            .await;
        return;
    }
    let mut url: url::Url = db.url.parse().unwrap();
    url.set_query(Some("sslmode=on"));
    status(url.as_str()).expect(2, &["sslmode must be"]).await;
    let (_, role_url) = db.role().await;
    let mut url: url::Url = role_url.parse().unwrap();
    url.set_path("");
    status(url.as_str()).expect(db.pick(0, 1, 2), &["names no database"]).await;
}
