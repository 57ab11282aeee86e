//! What `dbcrypt mask` takes as consent.

use dbcrypt_test_support::*;

use crate::{Cli, dbcrypt, on, rooted, seed};

database_tests!(it_wants_the_databases_name where linux);

async fn it_wants_the_databases_name(db: TestDb) {
    seed(&db, 4).await;
    let (root, name) = (key(), db.pick("test.sqlite", &db.name, &db.name));
    rooted(&db, &root, "mask --dry-run")
        .expect(0, &["4 to change", "a new key would be stored"])
        .await;
    for arguments in ["mask", "mask --yes", &format!("mask --database-name {name}")] {
        rooted(&db, &root, arguments).expect(2, &["--yes"]).await;
    }
    rooted(&db, &root, "mask --database-name other --yes")
        .expect(1, &[&format!("is called {name}")])
        .await;
    let confirmed = format!("mask --database-name {name} --yes");
    on(&db, &[&db.key], &confirmed).expect(1, &["may be production itself"]).await;
    dbcrypt(&confirmed).env("DATABASE_URL", &db.url).expect(1, &["no key is configured"]).await;
    let on_a_terminal = || {
        let command = format!("'{}' mask", env!("CARGO_BIN_EXE_dbcrypt"));
        let script = Cli::new("script").args(["-qec", &command, "/dev/null"]);
        script.env("DATABASE_URL", &db.url).env("DBCRYPT_ROOT_KEY", root.expose_base64())
    };
    on_a_terminal().with_input("y\n").await.check(1, &["7 values to lose", "that is not its name"]);
    db.assert_links(4, &[&db.key]).await;

    on_a_terminal().with_input(&format!("{name}\n")).await.check(0, &["4 changed, 4 verified"]);
    let again = rooted(
        &db,
        &root,
        &format!("{confirmed} --json --value user_links.oauth_access_token=t={{count}}"),
    );
    assert_eq!(again.expect(0, &[]).await.json()["columns"][0]["changed"], 4);
    rooted(&db, &root, "show user_links --where id=4").expect(0, &["t=4", "NULL"]).await;
    rooted(&db, &root, "status --check").expect(0, &[]).await;
}
