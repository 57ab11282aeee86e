//! The second release's command and application, beside this one on the same database.

use dbcrypt::Key;
use dbcrypt::testing::with_keys;
use dbcrypt_test_support::entities::user;
use dbcrypt_test_support::*;
use sea_orm::{ActiveModelTrait, EntityTrait};

use crate::application::{self, reach};
use crate::{Cli, Output, list, on, released};

database_tests!(
    both_commands_take_turns_on_one_database where releases,
    its_application_makes_a_unique_column_change_at_once where releases,
);

async fn both_commands_take_turns_on_one_database(db: TestDb) {
    let earlier = |keys: &[&Key], arguments: &str| {
        let command = Cli::new(released("second", "dbcrypt")).args(arguments.split_whitespace());
        command.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(keys))
    };
    db.sql("CREATE TABLE t (id integer PRIMARY KEY, owner integer, a text, b text, c text)").await;
    db.sql("INSERT INTO t VALUES (1, 7, 'a', 'b', 'c')").await;
    let (first, second, third, fourth) = (&db.key, &key(), &key(), &key());
    earlier(&[first], "encrypt t.a --label old.name --searchable --yes").expect(0, &[]).await;
    earlier(&[first], "encrypt t.b --pad 32 --bound-to owner --yes").expect(0, &[]).await;

    // No key has confirmed the options of a and b, and that stops nothing.
    on(&db, &[first], "encrypt t.c --pad 16 --yes").expect(0, &[]).await;
    on(&db, &[second, first], "rotate --yes").expect(0, &["safe to delete"]).await;
    // It leaves the confirmation of c under a key that it retires.
    earlier(&[third, second], "rotate --yes").expect(0, &["safe to delete"]).await;
    on(&db, &[fourth, third], "rotate --yes").expect(0, &["safe to delete"]).await;
    earlier(&[fourth], "verify").expect(0, &["All 3 values"]).await;

    // It cannot read an indexed value, and neither destroys one nor retires its key.
    let declare = async |details: &str| {
        db.sql(&format!(
            "UPDATE dbcrypt_columns SET stored_as = '{details}' WHERE column_name = 'c'"
        ))
        .await;
        on(&db, &[fourth], "rotate --yes --allow catalog:t.c").expect(0, &[]).await;
    };
    declare("text, pad 16, index 11200000003").await;
    on(&db, &[fourth], "status --check").expect(1, &["index(prefix = 3)", "dbcrypt index"]).await;
    on(&db, &[fourth], "index").expect(0, &["t.c is indexed"]).await;
    earlier(&[fourth], "purge --yes").expect(1, &["kind 21"]).await;
    earlier(&[&key(), fourth], "rotate --dry-run").expect(1, &["kind 21"]).await;
    declare("text, pad 16").await;
    earlier(&[fourth], "verify").expect(0, &["All 3 values"]).await;
    on(&db, &[fourth], "decrypt --yes").expect(0, &["old.name"]).await;
    assert_eq!(db.value("SELECT a, b, c FROM t").await, "a|b|c");
}

async fn its_application_makes_a_unique_column_change_at_once(db: TestDb) {
    let user = |n: u32| user::new(&format!("{n}@example.com"));
    with_keys(db.keys(), async {
        db.create(user::Entity).await;
        db.init(&[&db.key]).await;
        user::Entity::insert_many((0..100).map(user))
            .exec_without_returning(db.db())
            .await
            .unwrap();
    })
    .await;
    let new = key();
    let keys = [&new, &db.key];
    let rotation = on(&db, &keys, "rotate --yes --rate-limit 25").spawn();
    eventually(async || db.count_under("users", "email", &new).await > 0).await;

    // It starts half-way, and blocks the column. The running rotation then does the rest at once.
    let earlier = application::command_of(released("second", "application"), "idle");
    let mut earlier = earlier.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(&keys)).spawn();
    reach(&mut earlier, "ready").await;
    Output::of(rotation).await.check(0, &["changes in one transaction", "safe to delete"]);
    db.assert_under("users", "email", &new).await;
    drop(earlier.stdin.take());
    Output::of(earlier).await.check(0, &[]);

    let third = key();
    let keys = [&third, &new];
    let earlier = application::command_of(released("second", "application"), "idle");
    let mut earlier = earlier.env("DATABASE_URL", &db.url).env("DBCRYPT_KEYS", list(&keys)).spawn();
    reach(&mut earlier, "ready").await;
    let warning = [
        "users.email is unique, and changes in one transaction",
        "instance idle is of an earlier release",
    ];
    on(&db, &keys, "rotate --dry-run").expect(0, &warning).await;
    let output = on(&db, &keys, "rotate --yes").expect(0, &["safe to delete"]).await;
    assert_has(&output.stderr, &warning);
    db.init(&[&third]).await;
    assert_duplicate(user(7).insert(db.db()).await);
}
