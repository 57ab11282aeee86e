//! The second release's command, beside this one on the same database.

use dbcrypt::Key;
use dbcrypt_test_support::*;

use crate::{Cli, list, on, released};

database_tests!(both_commands_take_turns_on_one_database where releases);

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
