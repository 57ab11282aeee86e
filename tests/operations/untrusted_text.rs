//! Messages and names that come from the database.

use crate::operations::adopting::encrypt;
use crate::prelude::*;
use crate::schemas::dependents::people;

database_tests!(no_message_of_a_trigger_is_shown, names_are_escaped_and_quoted);

async fn no_message_of_a_trigger_is_shown(db: TestDb) {
    people(&db, "").await;
    CreateStateTables::new("test").up(&SchemaManager::new(db.plain())).await.unwrap();
    let statements: &[&str] = db.pick(
        &["SELECT RAISE(ABORT, 'cannot change ' || OLD.email)", "SELECT json_extract('{}', OLD.email)"],
        &[
            "RAISE EXCEPTION 'cannot change %', OLD.email USING ERRCODE = 'check_violation'",
            "RAISE WARNING 'saw %', OLD.email; RAISE EXCEPTION 'dbcrypt %', OLD.email USING ERRCODE = 'insufficient_privilege'",
            "PERFORM OLD.email::uuid",
            "EXECUTE OLD.email",
        ],
        &["SIGNAL SQLSTATE '23000' SET MYSQL_ERRNO = 1062, MESSAGE_TEXT = OLD.email", "SIGNAL SQLSTATE 'HY000' SET MESSAGE_TEXT = OLD.email"],
    );
    for statement in statements {
        db.running_trigger("loud", "UPDATE", "people", statement).await;
        let logs = Logs::capture();
        let error =
            assert_fails(encrypt("people.email").allow("loud").run(&db).await, &["left out"]);
        let text = format!("{error:?} {:?} {}", audit(&db, 9).await.unwrap(), logs.text());
        assert!(!text.contains("Alice"), "{statement}: {text}");
        db.drop_trigger("loud", "people").await;
    }
}

async fn names_are_escaped_and_quoted(db: TestDb) {
    let (table, column) = ("it's (1)\u{1b}[1m", "a$dbcrypt$b");
    db.sql(&format!(r#"CREATE TABLE "{table}" (id integer PRIMARY KEY, "{column}" text); INSERT INTO "{table}" VALUES (1, 'x')"#)).await;
    let name = dbcrypt::ColumnName::new(None, table, column).to_string();
    let mut text = encrypt(&name).run(&db).await.unwrap().to_string();
    text += &GuardColumns::new("test").run(&db).await.unwrap().to_string();
    assert_fails(
        db.try_sql(&format!(r#"UPDATE "{table}" SET "{column}" = 'plain'"#)).await,
        &["dbcrypt guard"],
    );

    db.sql(&format!(r#"CREATE TABLE "copy (1)" AS SELECT * FROM "{table}""#)).await;
    db.setting_trigger("\"t\u{1b}\"", "UPDATE", "\"copy (1)\"", "id", "NEW.id").await;
    db.promote().await;
    text += &incomplete(RotateKeys::new("test").run(&db).await).to_string();
    assert_has(
        &text,
        &[r#"U&"it's (1)\001b[1m""#, "dbcrypt register 'copy (1).a$dbcrypt$b' --label"],
    );
    assert!(!text.contains('\u{1b}'), "{text:?}");
}
