//! What a script or a monitor can rely on.

use dbcrypt::{Key, KeyScope};
use dbcrypt_test_support::*;

use crate::{dbcrypt, on, seed};

database_tests!(also(galera, postgres18); status_check_fails_on_what_needs_attention, errors_are_json_with_a_code: sqlite, obstacles_are_json_with_fields: sqlite);

async fn status_check_fails_on_what_needs_attention(db: TestDb) {
    seed(&db, 2).await;
    let (new, old) = (&key(), &db.key);
    let check = |keys: &[&Key]| on(&db, keys, "status --check");
    check(&[old]).expect(0, &[]).await;
    check(&[old, new]).expect(0, &[]).await;
    let lacking = on(&db, &[new], "status").expect(0, &["Add it to the keys"]).await.stdout;
    assert!(
        lacking.starts_with("The application could not start")
            && !lacking.contains("dbcrypt rotate")
    );

    let running = KeyScope::open(db.plain(), db.keys()).await.unwrap();
    let blocked = check(&[new, old])
        .expect(1, &["first key of every instance", "missing from 1 instance"])
        .await;
    assert!(!blocked.all().contains("dbcrypt rotate"));
    running.close().await;
    check(&[new, old]).expect(1, &["2 values under another key", "Run `dbcrypt rotate`"]).await;
    on(&db, &[new, old], "rotate --yes").expect(0, &[]).await;
    check(&[new]).expect(0, &[]).await;
    check(&[old, new]).expect(1, &["could not start", "is retired"]).await;
    db.sql("UPDATE user_links SET oauth_access_token = 'plain' WHERE id = 1").await;
    check(&[new]).expect(1, &["1 value in plaintext"]).await;
}

async fn errors_are_json_with_a_code(db: TestDb) {
    seed(&db, 2).await;
    for (cli, status, code) in [
        (dbcrypt("status"), 2, "usage"),
        (on(&db, &[&db.key], "rotate"), 2, "usage"),
        (dbcrypt("status -u sqlite://none.sqlite"), 1, "connection"),
        (on(&db, &[], "verify"), 1, "keys"),
        (on(&db, &[&db.key], "encrypt user_links.id --yes"), 1, "refused"),
        (on(&db, &[&key()], "status --check"), 1, "needs_attention"),
    ] {
        assert_eq!(
            cli.args(["--json"]).expect(status, &["error: "]).await.json()["error"]["code"],
            code
        );
    }
    let report = on(&db, &[&key()], "verify --json").expect(1, &[]).await.json();
    assert!(report["error"]["code"] == "incomplete" && report["columns"][0]["failed"] == 2);

    for (command, is_offered) in [("keygen", false), ("seal", false), ("status", true)] {
        assert_eq!(
            dbcrypt(command).args(["--help"]).expect(0, &[]).await.stdout.contains("--json"),
            is_offered
        );
    }
    dbcrypt("keygen --json").expect(0, &[]).await.stdout.parse::<Key>().unwrap();
}

async fn obstacles_are_json_with_fields(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, pin text CONSTRAINT short CHECK (length(pin) = 4)); INSERT INTO t VALUES (1, '1234')").await;
    let json = on(&db, &[&db.key], "encrypt t.pin --yes --json").expect(1, &[]).await.json();
    let obstacle = &json["error"]["obstacles"][0];
    let fields = &obstacle["fields"];
    assert_eq!(
        [&obstacle["code"], &fields["kind"], &fields["column"]["column"], &obstacle["allow"]],
        ["dependent", "check", "pin", "short"]
    );
}
