//! The command, with a root key alone.

use std::fs;

use dbcrypt_test_support::*;

use crate::application::{self, reach};
use crate::{Cli, at_port, dbcrypt, list, on, released, rooted, seed};

database_tests!(also(galera, postgres18);
    every_command_works_with_the_root_key_alone,
    the_root_key_has_several_sources: sqlite,
    a_backup_opens_whatever_has_run_since: sqlite,
);
database_tests!(released_versions_refuse_clearly where releases, a_rotation_works_behind_pgbouncer: postgres where pgbouncer);

async fn every_command_works_with_the_root_key_alone(db: TestDb) {
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, owner integer, a text, b text); INSERT INTO t VALUES (1, 7, 'a', 'b')").await;
    let (root, new_root) = (key(), key());
    let run =
        async |arguments: &str, part: &str| rooted(&db, &root, arguments).expect(0, &[part]).await;
    run("encrypt t.a --dry-run", "a new key would be stored").await;
    assert!(db.try_sql("SELECT 1 FROM dbcrypt_keys").await.is_err());
    run("encrypt t.a --yes", "1 changed").await;
    run("encrypt t.b --bound-to owner --yes", "1 changed").await;
    let first = db.value("SELECT checksum FROM dbcrypt_keys").await;
    run("rotate --generate --if-older-than 90d --yes", "No rotation is due").await;
    rooted(&db, &root, "rotate --if-older-than 90d").expect(2, &["--generate"]).await;
    run("rotate --generate --yes", &format!("until `dbcrypt forget {first}`")).await;
    run("status --check --max-key-age 90d", "of what makes it due").await;
    rooted(&db, &root, "status --check --max-key-age 1ms").expect(1, &["over the limit"]).await;
    dbcrypt("status -u").args([&db.url]).expect(0, &["stores it until"]).await;
    db.sql("UPDATE t SET owner = 9").await;
    run("rebind t.b --from 7 --to 9 --yes", "1 changed").await;
    for arguments in
        ["bind", "recover", "rotate", "purge", "verify", "audit", "manage", "guard --dry-run"]
    {
        run(&format!("{arguments} --yes"), "").await;
    }
    run("schedule run --feature token:1m --once", "created").await;

    rooted(&db, &root, "export-keys").expect(2, &["--yes"]).await;
    let exported = run("export-keys --yes", ",").await.stdout;
    on(&db, &[], "verify").env("DBCRYPT_KEYS", &exported).expect(0, &["values decrypt"]).await;
    run(&format!("forget {first} --yes"), "Forgotten").await;
    let audit = run("audit", "export-keys").await.all();
    assert!(exported.trim().split(',').all(|key| !audit.contains(key)));

    rooted(&db, &root, "rewrap").expect(1, &["DBCRYPT_NEW_ROOT_KEY"]).await;
    for _ in 0..2 {
        let rewrap = rooted(&db, &root, "rewrap").env("DBCRYPT_NEW_ROOT_KEY", list(&[&new_root]));
        rewrap.expect(0, &["Earlier backups need the old root key"]).await;
    }
    let refused = rooted(&db, &root, "verify --json").expect(1, &["wrong root key"]).await;
    assert_eq!(refused.json()["error"]["code"], "keys");
    rooted(&db, &new_root, "decrypt t.a t.b --yes").expect(0, &[]).await;
    assert_eq!(db.value("SELECT a, b FROM t").await, "a|b");
    rooted(&db, &new_root, "purge --all --yes").expect(0, &[]).await;
    rooted(&db, &new_root, "encrypt t.a --yes").expect(0, &[]).await;
}

async fn the_root_key_has_several_sources(db: TestDb) {
    seed(&db, 1).await;
    let (root, file) = (list(&[&key()]), format!("{}/root.key", db.name));
    fs::write(&file, &root).unwrap();
    on(&db, &[&db.key], "status --check --max-key-age 1ms").expect(1, &["over the limit"]).await;
    on(&db, &[&db.key], "manage").expect(1, &["DBCRYPT_ROOT_KEY"]).await;
    on(&db, &[], "manage").env("DBCRYPT_ROOT_KEY", &root).expect(1, &["Set DBCRYPT_KEYS"]).await;
    on(&db, &[&db.key], "manage")
        .env("DBCRYPT_ROOT_KEY_FILE", &file)
        .expect(0, &["stores its keys"])
        .await;
    // An empty DBCRYPT_KEYS is left over in many templates.
    let verify = || on(&db, &[], "verify");
    verify().env("DBCRYPT_ROOT_KEY_COMMAND", format!("cat {file}")).expect(0, &[]).await;
    verify()
        .env("DBCRYPT_ROOT_KEY", &root)
        .env("DBCRYPT_DEPLOYMENT", "staging")
        .expect(1, &["deployment"])
        .await;
    verify()
        .env("DBCRYPT_ROOT_KEY", &root)
        .env("DBCRYPT_ROOT_KEY_URI", "aws-kms://x")
        .expect(1, &["keep one"])
        .await;
    for uri in [
        &root,
        "hcvault://user:hunter2@host/transit/keys/a",
        "hcvault://host/a",
        "aws-kms://",
        "gcp-kms://hunter2",
    ] {
        let output = verify()
            .env("DBCRYPT_ROOT_KEY_URI", uri)
            .expect(1, &["DBCRYPT_ROOT_KEY_URI: must"])
            .await
            .all();
        assert!(!output.contains(&root) && !output.contains("hunter2"), "{output}");
    }
    fs::write(format!("{}/.env", db.name), format!("DBCRYPT_ROOT_KEY={root}\n")).unwrap();
    verify().within(&db.name).expect(0, &["Read DBCRYPT_ROOT_KEY"]).await;
    let reader = application::command("reader").env("DATABASE_URL", &db.url);
    reader.env("DBCRYPT_ROOT_KEY_FILE", &file).expect(0, &["read access-1"]).await;
}

async fn a_backup_opens_whatever_has_run_since(db: TestDb) {
    seed(&db, 2).await;
    let (root, backup) = (key(), format!("{}/backup.sqlite", db.name));
    rooted(&db, &root, "manage").env("DBCRYPT_KEYS", list(&[&db.key])).expect(0, &[]).await;
    db.sql(&format!("VACUUM INTO '{backup}'")).await;
    let wrapped = db.value("SELECT wrapped FROM dbcrypt_managed_keys").await;
    rooted(&db, &root, "rotate --generate --yes").expect(0, &[]).await;
    rooted(&db, &root, &format!("forget {}", db.key.checksum())).expect(0, &[]).await;
    let file = fs::read(format!("{}/test.sqlite", db.name)).unwrap();
    assert!(
        !String::from_utf8_lossy(&file).contains(&wrapped),
        "a forgotten key is still in the file"
    );
    rooted(&db, &root, "verify")
        .env("DATABASE_URL", format!("sqlite://{backup}"))
        .expect(0, &["All 4 values"])
        .await;
}

async fn released_versions_refuse_clearly(db: TestDb) {
    seed(&db, application::ROWS).await;
    let (root, keys) = (key(), list(&[&db.key]));
    let start = |release, name| {
        let command = application::command_of(released(release, "application"), name);
        command.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", &keys)
    };
    let mut running = start("second", "web-0").spawn();
    reach(&mut running, "ready").await;
    rooted(&db, &root, "manage").env("DBCRYPT_KEYS", &keys).expect(0, &[]).await;
    rooted(&db, &root, "rotate --generate --yes").expect(1, &["web-0 does not follow"]).await;
    application::stop(running, &mut Default::default()).await;

    for release in ["first", "second"] {
        start(release, "reader").expect(101, &["upgrade it"]).await;
        for arguments in ["purge --yes", "rotate --yes"] {
            let command = Cli::new(released(release, "dbcrypt")).args(arguments.split(' '));
            command
                .env("DATABASE_URL", &db.url)
                .env("DBCRYPT_KEYS", list(&[&key()]))
                .expect(1, &["upgrade it"])
                .await;
        }
    }
    on(&db, &[&db.key], "manage --remove --yes").expect(0, &["no longer stores"]).await;
    let verify = Cli::new(released("second", "dbcrypt")).args(["verify", "-u", &db.url]);
    verify.env("DBCRYPT_KEYS", &keys).expect(0, &["values decrypt"]).await;
}

async fn a_rotation_works_behind_pgbouncer(db: TestDb) {
    seed(&db, 50).await;
    let (root, pooled) = (key(), at_port(&db, &provided("PGBOUNCER_PORT")));
    let run = |arguments| rooted(&db, &root, arguments).env("DATABASE_URL", &pooled);
    run("manage").env("DBCRYPT_KEYS", list(&[&db.key])).expect(0, &[]).await;
    let application = application::command("idle").env("DBCRYPT_ROOT_KEY", list(&[&root]));
    let mut running =
        application.env("DATABASE_URL", format!("{pooled}?statement-cache-capacity=0")).spawn();
    reach(&mut running, "ready").await;
    run("rotate --generate --yes").expect(0, &["proven to be out of use"]).await;
    let new = db.value("SELECT checksum FROM dbcrypt_keys WHERE retired_at IS NULL").await;
    eventually(async || db.value("SELECT held_keys FROM dbcrypt_instances").await == new).await;
}
