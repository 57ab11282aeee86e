use std::fs;
use std::os::unix::fs::PermissionsExt;

use dbcrypt::Key;
use dbcrypt_test_support::*;

use crate::application::{self, reach};
use crate::{Output, dbcrypt, list, on, seed};

database_tests!(also(galera, postgres18); keys_come_from_one_source: sqlite, a_sealed_application_unlocks_before_and_after_a_reseal);

async fn keys_come_from_one_source(db: TestDb) {
    seed(&db, 1).await;
    let (secret, path) = (db.key.expose_base64(), format!("{}/keys", db.name));
    let verify = || dbcrypt("verify").env("DATABASE_URL", &db.url);
    fs::write(&path, format!("# current\r\n{secret}\r\n")).unwrap();
    for (mode, is_warned) in [(0o600, false), (0o644, true)] {
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        let output =
            verify().env("DBCRYPT_KEYS_FILE", &path).env("DBCRYPT_KEYS", "").expect(0, &[]).await;
        assert_eq!(output.stderr.contains("world-readable"), is_warned);
    }
    verify().env("DBCRYPT_KEYS_COMMAND", format!("cat '{path}' | tail -1")).expect(0, &[]).await;

    for (cli, message) in [
        (verify(), "no key is configured"),
        (verify().env("DBCRYPT_KEYS", ""), "DBCRYPT_KEYS is empty"),
        (
            verify().env("DBCRYPT_KEYS", &secret).env("DBCRYPT_KEYS_FILE", &path),
            "both DBCRYPT_KEYS and DBCRYPT_KEYS_FILE",
        ),
        (verify().env("DBCRYPT_KEYS_FILE", &secret), "cannot read the file"),
        (
            verify()
                .env("DBCRYPT_KEYS_COMMAND", format!("echo {secret}; echo {secret} >&2; exit 3")),
            "exit status: 3",
        ),
        (
            verify()
                .env("DBCRYPT_KEYS_COMMAND", "exec sleep 600")
                .env("DBCRYPT_COMMAND_TIMEOUT", "0.2"),
            "no key within 0.2 s",
        ),
        (verify().env("DBCRYPT_KEYS_COMMAND", "yes"), "1 MiB"),
        (verify().env("DBCRYPT_KEYS_COMMAND", format!("false; echo {secret}")), "ran and failed"),
        (
            verify().env("DBCRYPT_KEYS_COMMAND", format!("echo \"$(false)\"; echo {secret}")),
            "empty line",
        ),
        (
            verify().env("DBCRYPT_KEYS_COMMAND", format!("no-such-program; echo {secret}")),
            "did not find a program",
        ),
        (verify().env("DBCRYPT_KEYS", "ENC(abc)"), "DBCRYPT_MASTER_KEY"),
    ] {
        assert!(!cli.expect(1, &[message]).await.all().contains(&secret));
    }
}

async fn a_sealed_application_unlocks_before_and_after_a_reseal(db: TestDb) {
    seed(&db, 1).await;
    let (directory, masters) = (tempfile::tempdir().unwrap(), [key(), key()]);
    let (file, socket) =
        (directory.path().join(".env"), format!("{}/key.sock", directory.path().display()));
    let with = |arguments: &str, master: &Key| {
        dbcrypt(arguments).env("DBCRYPT_MASTER_KEY", list(&[master]))
    };
    let seal = async |value: &str| {
        with("seal", &masters[0]).with_input(&format!("{value}\n")).await.check(0, &[]).stdout
    };
    let sealed_url = seal(&db.url).await;
    assert_eq!(
        with("unseal", &masters[0]).with_input(&sealed_url).await.stdout,
        format!("{}\n", db.url)
    );
    fs::write(
        &file,
        format!("DBCRYPT_KEYS={}DATABASE_URL={sealed_url}", seal(&list(&[&db.key])).await),
    )
    .unwrap();
    let stored = db.rows("SELECT * FROM user_links").await;

    for (right, wrong) in [(&masters[0], &masters[1]), (&masters[1], &masters[0])] {
        let text = fs::read_to_string(&file).unwrap();
        let configured = |cli: crate::Cli| {
            text.lines()
                .filter_map(|line| line.split_once('='))
                .fold(cli, |cli, (name, value)| cli.env(name, value))
        };
        let mut server =
            configured(application::command("reader")).env("UNLOCK_AT", &socket).spawn();
        reach(&mut server, "waiting").await;
        with(&format!("send-key {socket}"), wrong).expect(1, &["wrong key"]).await;
        dbcrypt(&format!("send-key {socket}"))
            .with_input(&list(&[right]))
            .await
            .check(0, &["accepted"]);
        Output::of(server).await.check(0, &["read access-1-é"]);
        assert!(!fs::exists(&socket).unwrap());

        configured(with("verify", right)).expect(0, &["All 2 values"]).await;
        with("reseal", right)
            .args([&file])
            .env("DBCRYPT_NEW_MASTER_KEY", list(&[wrong]))
            .expect(0, &["2 values resealed"])
            .await;
    }
    assert_eq!(db.rows("SELECT * FROM user_links").await, stored);
    on(&db, &[], "send-key 0.0.0.0:1").expect(2, &["loopback"]).await;
}
