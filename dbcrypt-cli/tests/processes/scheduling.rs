use dbcrypt::schedule::{Feature, KeyCache, Source};
use dbcrypt_test_support::*;

use crate::{Cli, Output, on, signal};

database_tests!(also(galera, postgres18); eight_processes_make_one_key, independent_implementation_accepts_a_token where pyjwt, it_runs_until_stopped: sqlite);

const RUN: &str = "schedule run --feature app:1m --feature reconnect:24h";

async fn eight_processes_make_one_key(db: TestDb) {
    let race = async |arguments: &str| {
        let racers: Vec<_> = (0..8)
            .map(|_| on(&db, &[&db.key], &format!("{RUN} --once {arguments}")).spawn())
            .collect();
        for racer in racers {
            Output::of(racer).await.check(0, &[]);
        }
    };
    race("").await;
    assert_eq!(
        db.rows("SELECT feature, sequence FROM crypto_keys ORDER BY 1").await,
        ["app|1", "reconnect|1"]
    );
    db.sql("UPDATE crypto_keys SET starts_at = '2020-01-01 00:00:00' WHERE feature = 'app'").await;
    race("--key-duration 2h").await;
    assert_eq!(
        db.rows("SELECT feature, sequence FROM crypto_keys ORDER BY 1, 2").await,
        ["app|1", "app|2", "reconnect|1"]
    );
    assert_eq!((db.count("dbcrypt_audit").await, db.count("dbcrypt_instances").await), (3, 0));

    let listed = on(&db, &[], "schedule list --json").expect(0, &[]).await.json();
    assert_eq!(
        listed[0].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["deletes_at", "feature", "has_secret", "sequence", "starts_at"]
    );
}

/// `DBCRYPT_TEST_PYJWT` names a Python that has PyJWT.
async fn independent_implementation_accepts_a_token(db: TestDb) {
    let python = provided("PYJWT");
    on(&db, &[&db.key], &format!("{RUN} --once")).expect(0, &[]).await;
    let cache = KeyCache::new(
        Feature::signing("reconnect", std::time::Duration::from_secs(600)).unwrap(),
        db.plain().clone(),
    );
    let token = cache.sign(&serde_json::json!({ "sub": "someone" })).await.unwrap();
    let secret = hex::encode(db.plain().fetch("reconnect").await.unwrap()[0].secret.expose());
    let script = "import jwt, sys; print(jwt.decode(sys.argv[1], bytes.fromhex(sys.argv[2]), ['HS256'])['sub'])";
    Cli::new(python).args(["-c", script, &token, &secret]).expect(0, &["someone"]).await;
}

async fn it_runs_until_stopped(db: TestDb) {
    for nonsense in ["--feature app", "--feature app:0s", "--feature app:1m --key-duration 1h"] {
        on(&db, &[&db.key], &format!("schedule run --once {nonsense}")).expect(2, &[]).await;
    }
    let child = on(&db, &[&db.key], RUN).spawn();
    eventually(async || dbcrypt::schedule::list(&db).await.is_ok_and(|keys| keys.len() == 2)).await;
    assert_eq!(db.count("dbcrypt_instances").await, 1);
    signal(&child, "TERM").await;
    Output::of(child).await.check(0, &["created app 1"]);
    assert_eq!(db.count("dbcrypt_instances").await, 0);
}
